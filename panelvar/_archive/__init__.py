"""The archive's format and its storage. Nothing here knows a model. docs/archive.md specifies it.

Begin with `manifest`, which says what an archive consists of. `reading` opens one, `history` lists
its commits and editions, and `verifying` checks it. Every change is a `transaction`, which writes
to one of the `drafts`: a folder, in `storage` on a disk or on `s3`, or a single file. `netcdf`,
`encoding` and `digests` define the stored bytes, which `hdf5` reads, and `blocks` how the assets
are divided. `templates` works on an archive's labels without its values.
"""
