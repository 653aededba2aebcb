"""The private classes that a release's pickles name, and that have since moved.

`pickle` looks for a class by importing its module, so each old module gets a stand-in.
"""

import sys
import types

from scpjax.runtime.mesh import MeshRecord

MOVED = {"scpjax.parallel.mesh": {"MeshRecord": MeshRecord}}

for _module, _classes in MOVED.items():
    vars(sys.modules.setdefault(_module, types.ModuleType(_module))).update(_classes)
