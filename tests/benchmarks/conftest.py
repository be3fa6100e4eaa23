import sys
from pathlib import Path

# The benchmark is a script, whose modules import each other by bare name.
sys.path.append(str(Path(__file__).parents[2] / "benchmarks/convergence"))
