import hashlib

import pytest

from benchmarks import fits
from tools import measured_data

needs_data = pytest.mark.skipif(not measured_data.present(), reason=measured_data.ABSENT)


@needs_data
@pytest.mark.parametrize(
    ("plant", "whole", "in_pieces"), [("TCLab", 70, 67), ("dryer", 85, 83), ("arm", 95, 90)]
)
def test_defaults_reach_the_fit_on_measured_plants(plant, whole, in_pieces):
    training, test = fits.training_and_test(plant)
    assert fits.fit(fits.identified(training), test) >= whole
    assert fits.fit(fits.identified(fits.in_pieces(training)), test) >= in_pieces


@needs_data
def test_the_recorded_checksums_are_those_of_the_files():
    for source in measured_data.sources():
        content = (measured_data.folder() / source["file"]).read_bytes()
        assert hashlib.sha256(content).hexdigest() == source["sha256"]


def test_fetching_verifies_each_file_and_downloads_it_once(tmp_path, monkeypatch, serve):
    monkeypatch.setenv("CPE_DATA_DIR", str(tmp_path / "my data"))
    served, fetched = tmp_path / "lab/logs/abc/run.csv", tmp_path / "my data/rig/run.csv"
    served.parent.mkdir(parents=True)
    checksum = hashlib.sha256(b"1,2").hexdigest()
    table = tmp_path / "sources.csv"
    table.write_text(
        f"file,repository,commit,path,sha256\nrig/run.csv,lab/logs,abc,run.csv,{checksum}"
    )
    server = serve(tmp_path)

    served.write_bytes(b"1,3")
    with pytest.raises(ValueError, match="SHA256"):
        measured_data.fetch(server, table)
    assert not fetched.exists()

    served.write_bytes(b"1,2")
    measured_data.fetch(server, table)
    served.unlink()
    measured_data.fetch(server, table)
    assert fetched.read_bytes() == b"1,2"
    assert not measured_data.present()
