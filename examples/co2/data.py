"""Write co2.csv, from the copy in statsmodels. Keeling and Whorf (2004), of Scripps, made the measurements."""

from statsmodels.datasets import co2

co2.load_pandas().data.dropna().rename_axis("date").to_csv("co2.csv")
