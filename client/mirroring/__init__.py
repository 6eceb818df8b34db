"""Makes a folder like the library, for `sync`. `docs/mirrors.md` lists what a mirror promises.

`target` says what the folder should hold, and `inspection` what it does hold. `plan` turns the two into one
plan of changes, and `applying` carries that out in one order. `mirror` runs these around a download.
"""
