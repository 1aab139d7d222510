"""With app.py, the only code that knows Ryu: rules to OpenFlow 1.3 messages and back.

Importing this package makes `ryu` importable: the installed one, or else the copy that setup.py
bundled.
"""

import os
import sys
import warnings
from importlib.util import find_spec

if find_spec("ryu") is None:
    sys.path.append(os.path.join(os.path.dirname(os.path.dirname(__file__)), "_vendor"))

# Ryu cannot run without eventlet, so users can do nothing about this notice.
warnings.filterwarnings("ignore", message=r"\s*Eventlet is deprecated")
