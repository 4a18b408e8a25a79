"""RELION's labels, which are the terms that every kind of particle file is put into."""

CTF_LABELS = {
    "rlnDefocusU": "defocus_u_angstrom",
    "rlnDefocusV": "defocus_v_angstrom",
    "rlnDefocusAngle": "defocus_angle_degrees",
    "rlnVoltage": "voltage_kv",
    "rlnSphericalAberration": "spherical_aberration_mm",
    "rlnAmplitudeContrast": "amplitude_contrast",
    "rlnPhaseShift": "phase_shift_degrees",
    "rlnCtfBfactor": "b_factor_angstrom2",
    "rlnCtfScalefactor": "scale",
}
ANGLE_LABELS = "rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"
ORIGIN_LABELS = "rlnOriginXAngst", "rlnOriginYAngst"
COORDINATE_LABELS = "rlnCoordinateX", "rlnCoordinateY"
FLIPPED, PREMULTIPLIED = "rlnCtfDataArePhaseFlipped", "rlnCtfDataAreCtfPremultiplied"
CORRECTED = "rlnCtfDataAreCtfCorrected"
BEAM_TILT_LABELS = "rlnBeamTiltX", "rlnBeamTiltY"
ZERNIKE_LABELS = "rlnEvenZernike", "rlnOddZernike"
MATRIX_LABELS = "rlnMagMat00", "rlnMagMat01", "rlnMagMat10", "rlnMagMat11"
SCALE_CORRECTION = "rlnMagnificationCorrection"
# cryoSPARC's, for which RELION has no like. They are checked, and not handed on.
SIGN, ANISOMAG_LABELS = "blob/sign", tuple(f"ctf/anisomag[{cell}]" for cell in range(4))
ANGLE_PRIOR_LABELS = (
    *(f"{label}Prior" for label in ANGLE_LABELS),
    *("rlnAngleRotFlipRatio", "rlnAnglePsiFlipRatio", "rlnAnglePsiFlip"),
)
ORIGIN_PRIOR_LABELS = tuple(
    f"rlnOrigin{axis}Prior{unit}" for axis in "XY" for unit in ("", "Angst")
)
# What RELION 3.1 replaced by origins and a pixel size in Å.
OLD_LABELS = "rlnOriginX", "rlnOriginY", "rlnDetectorPixelSize", "rlnMagnification"
# What RELION 3.1 looks for in the optics table, and older files have on every row.
OPTICS_LABELS = (
    *("rlnOpticsGroup", "rlnOpticsGroupName"),
    *("rlnImagePixelSize", "rlnImageSize", "rlnImageDimensionality"),
    *("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast"),
    *("rlnMicrographPixelSize", "rlnMicrographOriginalPixelSize", "rlnMtfFileName"),
    *(*BEAM_TILT_LABELS, *ZERNIKE_LABELS, *MATRIX_LABELS, FLIPPED, PREMULTIPLIED, CORRECTED),
)
WHOLE_NUMBER_LABELS = (
    *("rlnOpticsGroup", "rlnImageSize", "rlnImageDimensionality"),
    *("rlnClassNumber", "rlnRandomSubset", "rlnHelicalTubeID", FLIPPED, PREMULTIPLIED),
)
HELICAL_LABELS = "rlnHelicalTubeID", "rlnHelicalTrackLength", "rlnHelicalTrackLengthAngst"
# Where a tilt series names the particle that a row is a tilt of.
GROUP_LABELS = (
    *("rlnParticleName", "rlnOriginalParticleName", "rlnOriginalParticle", "rlnParticleId"),
    *("rlnGroupName", "rlnGroupNumber", "rlnCoordinateZ"),
)
DOSE, STAGE_TILT, FRAME = (
    "rlnMicrographPreExposure",
    "rlnMicrographTiltAngle",
    "rlnMovieFrameNumber",
)
# STAR ignores the case of letters and RELION does not, so these are spelt its way on reading.
KNOWN_LABELS = (
    *(*CTF_LABELS, *ANGLE_LABELS, *ORIGIN_LABELS, *COORDINATE_LABELS, *OLD_LABELS),
    *(*OPTICS_LABELS, *WHOLE_NUMBER_LABELS, *HELICAL_LABELS, *GROUP_LABELS),
    *("rlnImageName", "rlnImageOriginalName", "rlnMicrographName", "rlnMicrographMovieName"),
    *("rlnTomoName", "rlnExperimentalDataStarFile", "rlnReferenceImage"),
    *("rlnAutopickFigureOfMerit", "rlnCtfFigureOfMerit", "rlnCtfMaxResolution"),
    *("rlnNormCorrection", "rlnLogLikeliContribution", "rlnMaxValueProbDistribution"),
    *("rlnNrOfSignificantSamples", SCALE_CORRECTION, DOSE, STAGE_TILT, FRAME),
    *(*ANGLE_PRIOR_LABELS, *ORIGIN_PRIOR_LABELS),
)
