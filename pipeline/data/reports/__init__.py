"""Reports for a model with a layout: values with a time and a place, which may be other ones at each time.

a file, a frame or a dataset → Table → Rows, one for each report → Series, with a row for each time
                      sources.py    rows.py                   arranging.py
"""
