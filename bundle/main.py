"""The bundle's program. It stands in for two things that an installed hushcast has of its system."""

import ctypes
import runpy
import sys
from pathlib import Path

# A rescue system may lack zlib and GCC's libraries. Once they are loaded, nothing looks for them there.
for library in sorted(Path(sys.executable).parent.glob("lib/system/*")):
    ctypes.CDLL(str(library))

if sys.argv[1:3] == ["-I", "-S"]:  # a hook's watchdog takes this program for Python, and names its script
    del sys.argv[:3]
    runpy.run_module("hushcast.cli.support.process_family", run_name="__main__")
else:
    from hushcast.cli import main

    main()
