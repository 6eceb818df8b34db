"""Works out what must change in a folder, for `get` and `sync` alike. It changes nothing there.

`target` says what the folder should hold, by the selection and the `policy`. `inspection` and `holdings` say
what it does hold. `plan` turns these into one plan of changes.
"""
