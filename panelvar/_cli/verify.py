"""`panelvar verify`: check an archive against its checksums."""

import argparse

from panelvar._cli.cluster import add_cluster_arguments, computing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit code is 0 if the archive is whole, and 1 if it is not."
    parser.add_argument("archive", metavar="ARCHIVE", help="a file or a folder")
    add_cluster_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from panelvar._archive.verifying import verified_manifest

    with computing(arguments):
        manifest = verified_manifest(arguments.archive)
    sizes = ", ".join(f"{dim} {size:,}" for dim, size in manifest.sizes.items())
    print(f"{arguments.archive} is whole: every checksum matches.")
    print(f"  sizes: {sizes}")
    print(f"  earlier figures for tomorrow: {len(manifest.published):,}")
    print(f"  checksum of the manifest: {manifest.checksum}")
    return 0
