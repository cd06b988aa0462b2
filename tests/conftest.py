import os
from pathlib import Path

from tests.startup import sitecustomize

_folders = [str(Path(sitecustomize.__file__).parent), os.environ.get("PYTHONPATH")]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _folders))
