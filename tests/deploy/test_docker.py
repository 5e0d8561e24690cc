"""`make docker-test`: the checked-in Compose file, a planned one, and a one-node swarm."""

import contextlib
import os
import secrets
import shutil
import tomllib

import pytest

from launcher.deploy.compose import LIVE_FILE
from tests.deploy.docker_engine import CURRENT_COMPOSE, Project, base_image, compose_1, inspect
from tests.deploy.plans import free_ports, released_plan, telemetry
from tests.deploy.system_tools import call, download_wheels
from tests.replay.live_runs import (
    assert_follows_the_emulated_grid,
    assert_worked_in_between,
    converged,
)
from tests.support import REFERENCE, ROOT, command, distance_from, read_json, until

pytestmark = pytest.mark.docker

USER = 4321
NAME = f"rbjtest{secrets.token_hex(3)}"
STACK = f"{NAME}stack"
PATIENT = "--timeout 600"
EARLY_AREAS = range(1, 13)
CHECKED_IN = ["Dockerfile", "docker-compose.yml", LIVE_FILE, ".dockerignore"]


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    call("docker", "info")
    return base_image(tmp_path_factory.mktemp("base"))


@pytest.fixture(scope="module")
def wheels(base, pytestconfig):
    script = "import sysconfig; print(sysconfig.get_python_version())"
    version = call("docker", "run", "--rm", "--network=none", base, "python3", "-c", script)
    package = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = package["project"]["dependencies"] + package["build-system"]["requires"]
    return download_wheels(pytestconfig.cache, version, wanted, "docker")


@pytest.fixture(scope="module")
def clone(base, wheels, tmp_path_factory):
    """What a build needs of the repository, in a folder that belongs to an ordinary user."""
    folder = tmp_path_factory.mktemp("clone")
    lines = (ROOT / ".dockerignore").read_text().split()
    for name in {*CHECKED_IN, *(line[1:] for line in lines if line[0] == "!")} - {"wheels"}:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, folder / name)
    shutil.copytree(wheels, folder / "wheels")
    if os.getuid() == 0:
        os.chown(folder, USER, USER)
    project = Project(folder, NAME, RBJ_BASE=base, RBJ_IMAGE=NAME, RBJ_FLAGS=PATIENT)
    before = untagged_images()
    yield project
    project.down()
    call("docker", "rmi", NAME, check=False)
    call("docker", "rmi", *untagged_images() - before, check=False)  # the build's first stage


@pytest.fixture(scope="module")
def first_run(clone):
    return clone.compose("up"), clone.runs()[-1]


def untagged_images():
    return set(call("docker", "images", "--quiet", "--filter=dangling=true").split())


def assert_optimal(run):
    result = read_json(run / "result.json")
    assert result["status"] == "converged", result["reason"]
    assert result["distance"] < 1e-6
    return result


@contextlib.asynccontextmanager
async def midway(project, plan_last=False, **environment):
    """A run that cannot end, because its last area has yet to start. Afterwards it must."""
    before = project.runs()
    services = [*(f"area-{area}" for area in EARLY_AREAS), "monitor"]
    if plan_last:  # so that the agents begin with the last run's bundles
        call("docker", "start", *map(project.container, [*services, "plan"]))
    else:
        project.compose("up", "--detach", *services, **environment)
    (run,) = await until(lambda: set(project.runs()) - set(before))

    def talking():
        reports = telemetry(run).values()
        return [each for each in reports if any(k["received"] for k in each["links"].values())]

    await until(lambda: len(talking()) == len(EARLY_AREAS))
    yield run
    areas = [project.container(f"area-{area}") for area in range(1, 14)]
    assert call("docker", "wait", *areas).split() == ["0"] * 13


def start_last_area(project):
    call("docker", "start", project.container("area-13"))


def address(container):
    return inspect(container, "range .NetworkSettings.Networks}}{{.IPAddress}}{{end")


def test_up_builds_estimates_and_ends(clone, first_run):
    output, run = first_run
    result = assert_optimal(run)
    assert "converged: the areas agree" in output
    assert (result["settings"]["topology"], result["settings"]["loss"]) == ("ieee123", 0.3)
    assert len({area["host"] for area in result["areas"]}) == 13
    owners = {path.stat().st_uid for path in (run.parent, run, *run.rglob("*"))}
    assert owners == {clone.folder.stat().st_uid} != {0}


def test_the_environment_sets_the_algorithm(clone):
    assert "--algorithm=rwls" in clone.compose("config", RBJ_ALGORITHM="rwls")


async def test_a_second_run_is_new_and_killed_containers_rejoin_it(clone, first_run):
    async with midway(clone, RBJ_LOSS="0.2", RBJ_SEED="5") as run:
        moved, crashed = clone.container("area-5"), clone.container("area-9")
        call("docker", "exec", crashed, "sh", "-c", f"kill -9 {telemetry(run)[9]['pid']}")
        await until(lambda: telemetry(run)[9]["incarnation"] == 1)
        old_address = address(moved)
        call("docker", "kill", moved)
        start_last_area(clone)  # it takes the address that has come free
        call("docker", "start", moved)
        assert address(moved) != old_address
    call("docker", "wait", clone.container("monitor"))
    result = assert_optimal(run)
    assert (result["settings"]["loss"], result["settings"]["seed"]) == (0.2, 5)
    assert len({read_json(each / "setup.json")["run"] for each in (first_run[1], run)}) == 2
    restarts = {area["id"]: area["restarts"] for area in result["areas"]}
    assert (restarts[5], restarts[9], sum(restarts.values())) == (1, 1, 2)


async def test_a_container_that_is_cut_off_rejoins_and_a_later_monitor_collects(clone, first_run):
    victim, monitor = clone.container("area-5"), clone.container("monitor")
    async with midway(clone, plan_last=True) as lost_run:
        assert_confined(victim, "/bundle/bundle.json")
        assert_confined(monitor, "/plan/plan.json")
        call("docker", "network", "disconnect", f"{NAME}_default", victim)
        start_last_area(clone)

        def silences_s():
            links = (report["links"] for report in telemetry(lost_run).values())
            return [link["5"]["silent_s"] for link in links if "5" in link]

        await until(lambda: min(silences_s()) > 4)
        call("docker", "kill", monitor)
        call("docker", "network", "connect", "--alias", "area-5", f"{NAME}_default", victim)
    assert not (lost_run / "result.json").exists()
    call("docker", "start", "--attach", monitor)
    assert_optimal(clone.runs()[-1])


async def test_the_live_file_estimates_with_or_without_its_monitor(clone, first_run):
    place = f"127.0.0.1:{free_ports(1)[0]}"
    settings = {"RBJ_FLAGS": f"{PATIENT} --cost wls --rate 10", "RBJ_DASHBOARD": place}
    live = Project(clone.folder, f"{NAME}live", COMPOSE_FILE=LIVE_FILE, RBJ_IMAGE=NAME, **settings)

    async def new_run(before):
        (run,) = await until(lambda: set(live.runs()) - before)
        await until(lambda: len(converged(run)) >= 3)
        return run

    before = set(live.runs())
    try:
        live.compose("up", "--detach", "--no-build")
        first = await new_run(before)
        assert "<html" in page_on_the_engines_host(f"http://{place}/")
        live.compose("stop", "monitor")
        call("docker", "start", live.container("monitor"))
        second = await new_run({*before, first})
    finally:
        live.down()
    assert read_json(first / "result.json")["status"] == "converged"
    assert_worked_in_between(first, second)
    assert_follows_the_emulated_grid(second)
    assert len({report["host"] for report in telemetry(second).values()}) == 13


def page_on_the_engines_host(url):
    script = (
        "import sys, urllib.request as web; direct = web.build_opener(web.ProxyHandler({})); "
        "print(direct.open(sys.argv[1], timeout=60).read())"
    )
    visitor = ["docker", "run", "--rm", "--network=host", "--entrypoint=python", NAME]
    return call(*visitor, "-c", script, url)


def assert_confined(container, own_file):
    search = "find /bundle* /plan /state -name bundle.json -o -name plan.json"
    assert call("docker", "exec", container, "sh", "-c", search, check=False) == own_file
    processes = call("docker", "top", container, "-o", "pid,uid,comm").splitlines()
    (user,) = [line.split()[1] for line in processes if "python" in line]
    assert user != "0"


def plan_own_problem(parent, target):
    readings = parent / """it's a "$HOME" file.csv"""
    shutil.copy(REFERENCE / "ieee123-pmu" / "measurements.csv", readings)
    problem = ["--topology", "ieee123", "--measurements", readings, "--areas", 3, *PATIENT.split()]
    done = command("rbj", "plan", *problem, "--for", target, "--out", parent / "plan")
    assert done.returncode == 0, done.stderr
    return parent / "plan"


def run_once(folder, program=CURRENT_COMPOSE):
    project = Project(folder, f"{NAME}own", program, RBJ_IMAGE=NAME)
    try:
        project.compose("up")
    finally:
        project.down()
    return project.runs()[0]


@pytest.mark.parametrize("edition", ["current", "1"])
def test_a_planned_compose_file_reads_the_users_inputs(first_run, tmp_path, edition):
    program = CURRENT_COMPOSE if edition == "current" else compose_1()
    if program is None:
        pytest.skip("Compose 1 is not installed")
    run = run_once(plan_own_problem(tmp_path, "compose"), program)
    assert distance_from(run, "ieee123-pmu", "optimum-l1") < 1e-6


def test_a_released_compose_file_runs_on_this_image(first_run, tmp_path):
    assert_optimal(run_once(released_plan("compose", tmp_path)))


@pytest.fixture
async def swarm():
    def listed(kind, *options):
        return set(call("docker", kind, "ls", "--quiet", *options).split())

    gateway = "--filter=name=docker_gwbridge"  # a swarm makes it, and leaves it behind
    before = listed("network", gateway)
    call("docker", "swarm", "init", "--advertise-addr=127.0.0.1", "--listen-addr=127.0.0.1")
    try:
        yield
    finally:
        ours = f"--filter=label=com.docker.stack.namespace={STACK}"
        call("docker", "stack", "rm", STACK, check=False)
        call("docker", "swarm", "leave", "--force")
        await until(lambda: not listed("container", "--all", ours))
        call("docker", "volume", "rm", *listed("volume", ours), check=False)
        call("docker", "network", "rm", *listed("network", gateway) - before, check=False)


async def run_stack(folder):
    # By its id, so that no registry is asked for it.
    environment = os.environ | {"RBJ_IMAGE": inspect(NAME, ".Id")}
    deploy = ["docker", "stack", "deploy", "--resolve-image=never", "-c", folder / "stack.yml"]
    call(*deploy, STACK, env=environment)
    (result,) = await until(lambda: list(folder.glob("runs/*/result.json")))
    assert read_json(result)["status"] == "converged"
    return result.parent


async def test_the_stack_file_runs_on_a_swarm(first_run, swarm, tmp_path):
    run = await run_stack(plan_own_problem(tmp_path, "swarm"))
    assert distance_from(run, "ieee123-pmu", "optimum-l1") < 1e-6


async def test_a_released_stack_file_runs_on_this_image(first_run, swarm, tmp_path):
    folder = released_plan("swarm", tmp_path)
    (folder / "runs").mkdir()
    (folder / "runs").chmod(0o777)  # it was planned by another user
    assert_optimal(await run_stack(folder))


def test_up_never_runs_an_image_from_before_a_change_to_the_clone(clone, first_run):
    old = inspect(NAME, ".Id")
    with (clone.folder / "Dockerfile").open("a") as file:
        file.write("LABEL edition=2\n")
    clone.compose("up", "--no-start")
    images = {inspect(clone.container(name), ".Image") for name in ("plan", "monitor", "area-1")}
    assert images == {inspect(NAME, ".Id")} != {old}
