"""A damaged run file or journal is named as such, and never read as sound."""

import io
import time
from pathlib import Path

import h5py
import pytest
import xarray

import qpg_plugin as api
from qpg_plugin.files import disk
from qpg_plugin.files.store import load_run
from qpg_plugin.procedures import WitnessProcedure


@pytest.fixture
def run_file(qpg):
    qpg("run --witness sparse --dim 3 --sweeps 3 --seed 1 --out run.h5")
    return Path("run.h5")


def test_a_flipped_bit_is_named(qpg, run_file):
    with h5py.File(run_file) as file:
        place = file["counts"].id.get_offset()
    content = bytearray(run_file.read_bytes())
    content[place + 2] ^= 0x10
    run_file.write_bytes(content)
    assert "counts no longer matches its checksum" in qpg("analyze run.h5").err
    assert "checksum" in qpg("export run.h5").err


def test_a_stored_verdict_that_no_longer_follows(qpg, run_file):
    with h5py.File(run_file, "r+") as file:
        del file.attrs["checksums"]  # as in a file of the first release
        file["counts"][:] = 1000
    assert "stored in the file was 3" in qpg("analyze run.h5").err


def test_any_zeroed_sector_is_refused_or_harmless(run_file):
    whole, wanted = run_file.read_bytes(), load_run(run_file).windows
    for start in range(0, len(whole), 1024):
        Path("hurt.h5").write_bytes(whole[:start] + bytes(512) + whole[start + 512 :])
        try:
            run = load_run("hurt.h5")
        except api.QpgError:
            continue
        assert run.damaged or run.windows == wanted


def test_every_variable_explains_itself(run_file):
    with xarray.open_dataset(run_file, engine="h5netcdf") as stored:
        assert "-1 means not counted" in stored["ct"].long_name
    with h5py.File(run_file) as file:
        names = []
        file.visit(names.append)
        assert all("long_name" in file[n].attrs for n in names if isinstance(file[n], h5py.Dataset))


@pytest.mark.parametrize("journal", [b"", b'{"format": "qpg-jou', b"\0" * 99 + b"\n"])
def test_a_broken_journal_spoils_no_intact_run_file(qpg, run_file, journal):
    Path("run.h5.journal").write_bytes(journal)
    assert qpg("analyze run.h5 --json").json["schmidt_number"] == 3


def test_a_killed_run_without_its_journal_or_its_first_line(qpg):
    procedure = WitnessProcedure(witness="sparse", out="run.h5")

    def copy_midway():
        if len(procedure.run.windows) == 5:
            for name in ("h5", "h5.journal"):
                Path(f"moved.{name}").write_bytes(Path(f"run.{name}").read_bytes())
            return True

    procedure.perform(copy_midway)
    journal = Path("moved.h5.journal")
    journal.write_bytes(journal.read_bytes()[40:])
    assert qpg("export moved.h5 --json").json["windows"] == 5
    journal.unlink()
    refused = qpg("export moved.h5 --out other.csv")
    assert (refused.status, ".journal" in refused.err) == (2, True)


def test_two_unnamed_runs_in_one_second(monkeypatch):
    from qpg_plugin.procedures import new_run

    monkeypatch.setattr(time, "strftime", lambda *_: "now")
    first, second = (WitnessProcedure(witness="sparse", dimension=2, sweeps=1) for _ in "ab")
    stale, free_name = [Path("run-now.h5")], new_run.free_name
    first.perform()
    monkeypatch.setattr(
        new_run, "free_name", lambda *given: stale.pop() if stale else free_name(*given)
    )
    second.perform()
    assert (first.path.name, second.path.name) == ("run-now.h5", "run-now-2.h5")


@pytest.mark.parametrize("damage", ["cut", "newer", "foreign"])
def test_a_file_that_cannot_be_trusted_is_refused(qpg, damage):
    qpg("run --witness sparse --out run.h5")
    if damage == "cut":
        Path("run.h5").write_bytes(Path("run.h5").read_bytes()[:5000])
    else:
        with h5py.File("run.h5", "r+") as file:
            file.attrs.update({"format_version": 99} if damage == "newer" else {"format": "other"})
    before = Path("run.h5").read_bytes()
    for command in ("analyze", "resume", "export"):
        outcome = qpg(command, "run.h5")
        assert (outcome.status, outcome.out) == (2, "")
        assert "run.h5" in outcome.err and ("newer" in outcome.err) == (damage == "newer")
    assert Path("run.h5").read_bytes() == before


def test_a_small_file_is_read_in_small_pieces(monkeypatch):
    """Windows sets aside all the memory that one read asks for, and a journal may have 2 GB."""
    sizes = []

    class Watched(io.BytesIO):
        def read(self, size):
            sizes.append(size)
            return super().read(size)

    Path("small").write_bytes(b"counts")
    monkeypatch.setattr(disk, "open", lambda *_: Watched(b"counts"), raising=False)
    assert disk.read_bytes("small", limit=2**31) == b"counts"
    assert max(sizes) <= 2**20
