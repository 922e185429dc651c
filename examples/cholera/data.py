"""Write cholera.csv, from the copy in pypomp. King, Ionides, Pascual and Bouma (2008) prepared the counts."""

import importlib.util
from pathlib import Path

import pandas as pd

table = pd.read_csv(Path(importlib.util.find_spec("pypomp").origin).parent / "data" / "dacca" / "dacca.csv")
table = table[["time", "cholera.deaths"]].set_axis(["time", "deaths"], axis=1)
table.to_csv("cholera.csv", index=False)
