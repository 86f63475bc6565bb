"""SOAK_SECONDS and SOAK_SEED vary the soak tests."""
import os

SECONDS = float(os.environ.get("SOAK_SECONDS", 8))
SEED = int(os.environ.get("SOAK_SEED", 5038))
