"""All that the tests of archives take from inside the package, so that a move changes one file."""

# ruff: noqa: F401

from panelvar._archive.blocks import TUNING
from panelvar._archive.manifest import FORMAT_VERSION
from panelvar._archive.netcdf import LIBRARY_LOCK
from panelvar._archive.reading import load_whole_archive
from panelvar._archive.s3 import Bucket
from panelvar._archive.storage import LocalFolder
from panelvar._cli import cluster as cluster_flags
from panelvar._cli.main import main
from panelvar._estimators import pooled_filter
from panelvar._files.prices.arrays import _LibraryLock
from panelvar._forecast.forecasting import forecast_since
from panelvar._forecast.settings import Settings
from panelvar._io import buckets
from panelvar._models.registry import REGISTRY
from panelvar._models.shared_inputs import ENOUGH_ASSETS
from panelvar._panel import checkpoints
from panelvar._panel.checkpoints import Checkpoints
from panelvar._panel.chunks import map_chunks_lazily
from panelvar._panel.quality import Quality
from panelvar._update import block as block_update
from panelvar._update import checkpoints as stored_checkpoints
