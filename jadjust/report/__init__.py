"""Results as text, pages and plots. All of it reads only the plain data of `to_dict()`.

content/: what is said of each kind of result, whatever sets it.
terminal.py: sets that content as text.
page.py, templates/: set it as HTML, for a browser or a notebook.
plots/: the plots of each kind of result.
frames.py: a result's lists as pandas data frames.
views.py: the public `plot`, `page` and `to_pandas`.
displayed.py: the base class by which a result prints itself and shows itself in a notebook.
catalog.py: the kinds of result and their plots, and what each output needs installed.
wording.py: the names, units and limits that text, pages and plots share.
"""
