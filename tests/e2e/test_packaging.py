import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
PARTS = ["client", "coding", "protocol", "server"]


def test_the_wheel_holds_every_module_under_one_name_and_needs_no_links(tmp_path):
    for part in PARTS:
        shutil.copytree(ROOT / part, tmp_path / part)
    shutil.copytree(ROOT / "hushcast", tmp_path / "hushcast", ignore=shutil.ignore_patterns(*PARTS))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    modules = {
        f"hushcast/{path.relative_to(tmp_path)}".replace("hushcast/" * 2, "hushcast/")
        for path in tmp_path.rglob("*.py")
    }
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=tmp_path, check=True)
    with zipfile.ZipFile(*tmp_path.glob("dist/*.whl")) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == modules | {
            "hushcast/py.typed"
        }
