"""Results as text, pages and plots. All of it reads only the plain data of `to_dict()`.

- `content/`: what is said of each kind of result, whatever sets it.
- `terminal`: sets that content as text.
- `page`, `templates/`: set it as HTML, for a browser or a notebook.
- `plots/`: the plots of each kind of result.
- `frames`: a result's lists as pandas data frames.
- `views`: the public `plot`, `page` and `to_pandas`.
- `displayed`: the base class by which a result prints itself and shows itself in a notebook.
- `catalog`: the kinds of result and their plots, and what each output needs installed.
- `wording`: the names, units and limits that text, pages and plots share.
"""
