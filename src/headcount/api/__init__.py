"""The commands, as Python functions. Each takes a `Model` or the path of a model file.

`data` replaces the model's data file, `where` its row filters, and `set` fixes parameters by name.
A module is imported on first use, and one that serves several commands imports each workflow late,
so that no command waits for another's libraries.
"""

import os

Location = str | os.PathLike[str]
