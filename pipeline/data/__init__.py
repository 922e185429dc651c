"""People's own observations. They pass through a line of stages, each of which makes a new, frozen value.

    a file, an array or a frame → Table → Roles → Times and Values → Series → Series for one model
                        tables/     roles.py   times.py, values.py   reading.py   matching/

`cells` and `names` say what a single cell or a column's name can mean. Every stage uses them.
"""
