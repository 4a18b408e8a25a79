import csv

from oe_framework.experiments import benchmark


def test_every_combination_of_parts_gets_a_row_for_each_problem(oe, tmp_path, monkeypatch):
    for name in ("_KINDS", "_NOISE", "_SIZES"):
        monkeypatch.setattr(benchmark, name, getattr(benchmark, name)[2:3])
    monkeypatch.setattr(benchmark, "_PARTICLES", 800)
    parts = "--estimator twicing --estimator local-fit --basis spherical-bessel --basis prolate"
    status, out, _ = oe("benchmark", *parts.split(), "-o", tmp_path)
    rows = list(csv.DictReader((tmp_path / "errors.csv").read_text().splitlines()))
    errors = {(row["problem"], row["estimator"]): float(row["whole"]) for row in rows}
    assert status == 0 and len(errors) == 12 and (tmp_path / "benchmark.png").exists()
    assert errors["C4", "local-fit +prolate"] < 0.5 * errors["C4", "twicing +prolate"]
    assert "twicing +prolate" in out and " to " in out
