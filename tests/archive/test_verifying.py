import json

import netCDF4
import pytest

import panelvar as pv
from tests.archive.internals import main
from tests.archive.support import (
    archived,
    assert_same_bits,
    both_kinds,
    edit_value,
    flip_bit_of,
    parts,
    run_on,
    snapshot,
    some_prices,
    stored,
)


def cut(file):
    file.write_bytes(file.read_bytes()[:-1000])


def test_every_damaged_part_is_named(tmp_path, capsys):
    path = archived(tmp_path / "risk", some_prices(8))
    assert main(["verify", str(path)]) == 0
    missing, short, edited, sound = parts(path)
    missing.unlink()
    cut(short)
    edit_value(edited)
    assert main(["verify", str(path)]) == 1
    message = capsys.readouterr().err
    assert f"{missing.name} is missing" in message
    assert f"{short.name} is cut short" in message
    assert f"{edited.name} has been altered" in message
    assert sound.name not in message


@pytest.mark.parametrize("damage", [cut, lambda file: file.unlink()])
def test_a_folder_with_a_missing_or_cut_part_does_not_open(tmp_path, damage):
    part = parts(archived(tmp_path / "risk", some_prices()))[1]
    damage(part)
    with pytest.raises(pv.ArchiveError, match=part.name):
        pv.open_archive(tmp_path / "risk")


@both_kinds
def test_a_flipped_bit_is_never_read_as_a_number(tmp_path, name):
    path = archived(tmp_path / name, some_prices())
    values = stored(path)["value_at_risk"].values[1, 1, 0, -4:]
    flip_bit_of(path if path.is_file() else parts(path)[0], values)
    with pytest.raises(pv.ArchiveError, match="damaged"):
        pv.open_archive(path).compute()
    with pytest.raises(pv.ArchiveError, match="altered"):
        pv.verify(path)


def edit_attribute(path):
    with netCDF4.Dataset(path, "a") as file:
        file.max_gap = 15


@pytest.mark.parametrize(
    ("damage", "message"),
    [(edit_value, "from A4 to A4"), (edit_attribute, "attributes"), (cut, "cut short")],
)
def test_an_altered_single_file_is_found(tmp_path, damage, message):
    damage(archived(tmp_path / "risk.nc", some_prices()))
    with pytest.raises(pv.ArchiveError, match=message):
        pv.verify(tmp_path / "risk.nc")


def test_an_edited_manifest_is_found(tmp_path):
    file = archived(tmp_path / "risk", some_prices()) / "manifest.json"
    manifest = json.loads(file.read_text())
    file.write_text(json.dumps(manifest | {"blocks": manifest["blocks"][::-1]}))
    with pytest.raises(pv.ArchiveError, match=r"manifest .* altered"):
        pv.open_archive(tmp_path / "risk")


@both_kinds
def test_altered_published_figures_are_found(tmp_path, name):
    prices = some_prices()
    path = archived(tmp_path / name, prices[:, :-1])
    pv.update(path, prices)
    if path.is_file():
        edit_value(path, "published/next_value_at_risk")
    else:
        edit_value(next(path.glob("published/*.nc")), "next_value_at_risk")
    with pytest.raises(pv.ArchiveError, match=r"published.*altered"):
        pv.verify(path)
    with pytest.raises(pv.ArchiveError, match="altered"):
        pv.export(path, published=prices["time"].values[-2])


def test_an_update_gives_no_new_checksum_to_altered_published_figures(tmp_path):
    prices = some_prices()
    path = archived(tmp_path / "risk.nc", prices[:, :-2])
    pv.update(path, prices[:, :-1])
    edit_value(path, "published/next_value_at_risk")
    pv.update(path, prices)
    with pytest.raises(pv.ArchiveError, match=r"published.*altered"):
        pv.verify(path)


@both_kinds
@pytest.mark.parametrize("variable", ["returns", "value_at_risk", "next_value_at_risk"])
def test_an_update_gives_no_new_checksum_to_altered_values(tmp_path, name, variable):
    path = archived(tmp_path / name, some_prices()[:, :-1])
    edit_value(path if path.is_file() else parts(path)[0], variable)
    before = snapshot(path)
    with pytest.raises(pv.ArchiveError):
        pv.update(path, some_prices())
    assert snapshot(path) == before


def test_saving_again_mends_only_the_damaged_parts(tmp_path):
    risk = run_on(some_prices())
    pv.save(risk, tmp_path / "risk")
    first, second, sound = parts(tmp_path / "risk")
    before = snapshot(sound)
    first.unlink()
    edit_value(second)
    pv.save(risk, tmp_path / "risk")
    pv.verify(tmp_path / "risk")
    assert snapshot(sound) == before
    assert_same_bits(stored(tmp_path / "risk"), risk)
