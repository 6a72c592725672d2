import os
import subprocess
import sys
import zipfile

import jaxprice as jp
from tests.reference import ROOT


def test_the_wheel_works_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {"jaxprice/py.typed", "jaxprice/report/page.html"} <= set(archive.namelist())
        archive.extractall(tmp_path / "site")
    script = """
import jaxprice as jp
path = jp.sample_path("aapl_2022-04-08_train.csv")
print(jp.__version__, path.parent.name, len(jp.read_chain(path).table))
"""
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert printed.decode().split() == [jp.__version__, "sample_data", "54"]
