"""`screen`: the potency of each of many compounds, from a separate fit of each.

Read the modules in this order. `pipeline` calls them in turn.

- `inputs` checks the request, and the table as a whole.
- `wells` scales the rows by their plate's controls, and gives each compound its controls.
- `batches` pools wells by dose, and stacks compounds with similar doses to be fitted together.
- `fits` fits one batch.
- `statuses` finds each effective dose, or why there is none, by `fit_checks` and `plateaus`.
- `table`, `other_columns` and `page` make the result, its warnings and its HTML report.

A *group* is a compound, a *well* is a row of the table, and a *cell* is all wells of one group at
one dose. The fitter takes arrays of the shape (cells, groups, sets). Compounds share no parameter,
so in a batch each is a data *set* of its own, and the middle axis has the length 1.
"""
