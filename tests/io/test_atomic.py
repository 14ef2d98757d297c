import gzip

import pytest

from spa_cli.errors import DataError
from spa_cli.io.atomic import check_writable, write_files


def test_a_failure_in_one_file_leaves_every_earlier_one_whole(tmp_path):
    earlier = tmp_path / "table.tsv"
    earlier.write_text("old")
    with pytest.raises(DataError, match="/dev/full: cannot be written: No space left"):
        write_files({str(earlier): ["new"], "/dev/full": ["more"]})
    assert list(tmp_path.iterdir()) == [earlier]
    assert earlier.read_text() == "old"


def test_a_link_is_written_through_and_a_private_file_stays_private(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    write_files({str(link): b"new"})
    assert link.is_symlink() and target.read_text() == "new"
    assert target.stat().st_mode & 0o777 == 0o600


def test_gzip_bytes_depend_on_the_content_alone(tmp_path):
    write_files({str(tmp_path / name): ["é\n"] for name in ("a.gz", "b.gz")})
    packed = (tmp_path / "a.gz").read_bytes()
    assert packed == (tmp_path / "b.gz").read_bytes() and packed[4:8] == bytes(4)
    assert gzip.decompress(packed).decode() == "é\n"


@pytest.mark.parametrize(("name", "message"), [("absent/out.tsv", "No such"), (".", "a folder")])
def test_an_unwritable_place_is_found_beforehand(tmp_path, name, message):
    with pytest.raises(DataError, match=message):
        check_writable(str(tmp_path / name))
