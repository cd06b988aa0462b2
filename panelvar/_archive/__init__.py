"""The archive's format and its storage. Nothing here knows a model.

Begin with `manifest`, which says what an archive consists of; `saving` writes one, as a `folder` or
a `single` file, and `reading` opens it. `storage` is the few operations that these need, on a disk
or in a `bucket`, and `journal` records each commit. docs/archive.md specifies the format.
"""
