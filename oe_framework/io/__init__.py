"""Files in and out. Conventions are converted here, once."""
