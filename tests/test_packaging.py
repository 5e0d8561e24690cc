"""The main job runs when rbj is installed away from the checkout."""

import json
import shutil
import site
import subprocess
import sys
import venv

import pytest

from tests.support import PATIENCE_S, ROOT


def run(*words, cwd=None):
    done = subprocess.run(words, cwd=cwd, capture_output=True, text=True, timeout=3 * PATIENCE_S)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def copy_of_the_sources(folder):
    for name in ("agents", "launcher", "netem", "rbj"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


def as_wheel(source):
    run(sys.executable, "-m", "build", "--no-isolation", source)  # by way of an sdist
    return next((source / "dist").glob("*.whl"))


def as_git_url(source):
    if shutil.which("git") is None:
        pytest.skip("git is not installed")
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for words in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "rbj"]):
        run("git", *words, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [as_wheel, as_git_url])
def test_the_main_job_runs_from_an_installed_copy(tmp_path, package):
    requirement = package(copy_of_the_sources(tmp_path / "source"))
    venv.create(tmp_path / "env")
    python = tmp_path / "env" / "bin" / "python"
    # Borrow the dependencies, so that no index is needed. Our editable install does not follow.
    packages = next((tmp_path / "env").glob("lib/python*/site-packages"))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    options = ["--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed"]
    run(python, "-m", "pip", "install", *options, requirement)
    shutil.rmtree(tmp_path / "source")

    home = run(python, "-c", "import launcher; print(launcher.__file__)", cwd=tmp_path)
    output = run(python.with_name("rbj-launch"), "--topology", "ieee123", "--json", cwd=tmp_path)

    assert home.startswith(str(packages))
    assert json.loads(output)["status"] == "converged"
    assert list(tmp_path.glob("runs/*/report.html"))
