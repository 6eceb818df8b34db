"""Makes a folder like the library, for `sync`. `docs/reference/mirrors.md` lists the promises.

`target` says what the folder should hold, and `inspection` what it does hold. `plan` turns the two into one
plan of changes, and `applying` carries that out in one order. `mirror` runs these around a download.
"""
