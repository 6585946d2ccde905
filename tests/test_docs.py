"""Every command and example in the README and docs/ runs, with sweeps scaled down.

A page's blocks run in order, in one folder. A block with a title is a file: it is
written there, or if the project has that file, compared with it. `text` blocks only show.
"""

import re
import runpy
import shlex
import shutil
import subprocess
from contextlib import ExitStack
from urllib.request import urlopen

import pytest

from gridsweep.calibration.variables import PLANT_VARIABLES
from pipeline.config.catalogue import Catalogue
from pipeline.config.compose import compose
from pipeline.config.sweep import flatten
from pipeline.store.variables import VARIABLES
from tests.commands import ROOT, environment, run, spawn, started, wait_for

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```$', re.M | re.S)
SET_UP = {"make", "pip", "."}  # .ci/run and .ci/wheel do these
# These run in processes of their own and draw their pages.
AT_A_SHELL = {"README", "slurm", "performance", "your-grid", "local"}
SMALLER = {"sweep.seeds": "2", "cluster.jobs": "1", "--ntasks": "2"}


@pytest.fixture
def background():
    with ExitStack() as stack:
        yield stack


def scaled_down(words):
    pairs = (word.partition("=") for word in words)
    words = [key + equals + SMALLER.get(key, value) for key, equals, value in pairs]
    if any(word.startswith("+sweep=") for word in words):
        words += ["sweep.faults.count=2", "simulation.duration=0.2"]
    if "pipeline.tune" in words:
        words += ["sweep.faults.count=4", "tune.trials=3"]
    return words


def run_command(page, words, folder, request):
    env = environment()
    if any("datanp48.m" in word for word in words):
        shutil.copy(request.getfixturevalue("shared") / "cases/pst/datanp48.m", folder)
    if words[0] == "sbatch" or {"cluster=slurm", "cluster=ours"} & {*words}:
        env, words = request.getfixturevalue("slurm").env, [*words, "cluster.host=127.0.0.1"]
    if "cluster=existing" in words:
        words = [*words, f"cluster.address={request.getfixturevalue('scheduler')(env)}"]
    match scaled_down(words):
        case ["sbatch", *arguments]:
            command = ["sbatch", "--wait", *arguments]
            subprocess.run(command, cwd=folder, env=env, timeout=600, check=True)
        case ["python", "-m", "pipeline.replay", *arguments]:
            log = folder / "replay.log"
            serving = started(*arguments, "port=0", "speed=5", log=log, module="pipeline.replay")
            request.getfixturevalue("background").enter_context(serving)
        case ["python", "-m", "pipeline.live", *arguments]:
            served = wait_for(
                lambda: re.search(r"tcp://[\d.:]+", (folder / "replay.log").read_text())
            )
            others = [word for word in arguments if word != "source=tcp://127.0.0.1:4712"]
            run(
                *others,
                f"source={served[0]}",
                "recording.stop=2",
                "live.give_up_after=20",
                module="pipeline.live",
            )
        case ["python", "-m", "pipeline.explore", *arguments]:
            log = folder / "explore.log"
            with started(*arguments, "port=0", log=log, module="pipeline.explore") as server:
                url = wait_for(lambda: server.poll() or re.search(r"http://\S+", log.read_text()))
                assert b"gridsweep</title>" in urlopen(url[0], timeout=60).read()
        case ["python", "-m", "benchmarks", *arguments]:
            spawn(*arguments, "--small", module="benchmarks", cwd=folder)
        case ["python", "-m", module, *arguments] if page.stem in AT_A_SHELL:
            spawn(*arguments, module=module, cwd=folder, env=env)
        case ["python", "-m", module, *arguments]:
            run(*arguments, module=module)
        case _:
            assert words[0] in SET_UP


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_examples_run(page, tmp_path, request, monkeypatch):
    blocks = BLOCK.findall(page.read_text("utf-8"))
    assert 2 * len(blocks) == page.read_text("utf-8").count("```")
    for folder in ("examples", "slurm"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, title, text in blocks:
        if title and (file := tmp_path / title).exists():
            assert file.read_text("utf-8") == text
        elif title:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text, "utf-8")
        elif language == "python":
            exec(compile(text, str(page), "exec"), names)
        elif language == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                run_command(page, shlex.split(line, comments=True), tmp_path, request)
        else:
            assert language == "text"


def test_every_link_leads_somewhere():
    links = [(p, link) for p in PAGES for link in re.findall(r"\]\((.*?)\)", p.read_text("utf-8"))]
    assert links
    for page, link in links:
        name, _, anchor = link.partition("#")
        if name.startswith("https://"):
            continue
        target = page.parent / name if name else page
        assert target.exists(), (page, link)
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            anchors = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in anchors, (page, link)


@pytest.mark.parametrize(
    ("root", "choice", "pages"),
    [
        ("config", "cluster=local", "configuration slurm"),
        ("config", "cluster=slurm", "configuration slurm"),
        ("config", "cluster=existing", "configuration slurm"),
        ("config", "prior=ensemble", "configuration slurm"),
        ("config", "truth=andes", "configuration slurm"),
        ("config", "truth=detailed", "configuration slurm"),
        ("config", "truth=files", "configuration slurm"),
        ("tune", "prior=stated", "configuration slurm tuning"),
        ("estimate", "prior=stated", "recordings configuration"),
        ("plants", "cluster=local", "calibration configuration slurm"),
        ("live", "prior=stated", "recordings configuration live"),
    ],
)
def test_every_key_is_documented(root, choice, pages):
    text = "".join(
        (ROOT / f"docs/{page}.md").read_text("utf-8") for page in [*pages.split(), "truths"]
    )
    values = compose(root, [choice], Catalogue(), ("prior", "cluster", "truth")).values
    keys = flatten({k: v for k, v in values.items() if k not in ("systems", "filters")})
    own = re.compile(r"(prior|cluster|truth)\.(name|kind|description)")
    assert [key for key in keys if key not in text and not own.fullmatch(key)] == []


def test_every_stored_variable_is_documented():
    text = (ROOT / "docs/store.md").read_text("utf-8")
    assert [name for name in (*VARIABLES, *PLANT_VARIABLES) if f"`{name}`" not in text] == []


def test_the_reference_is_what_the_docstrings_say():
    maker = runpy.run_path(str(ROOT / "docs/make_reference.py"))
    names = maker["public_names"]()
    # A data class with no docstring is given its signature as one.
    assert [n for _, n, thing in names if (thing.__doc__ or f"{n}(").startswith(f"{n}(")] == []
    assert maker["PAGE"].read_text("utf-8") == maker["page"](), "run make reference"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_source_file_that_a_page_names_is_there(page):
    packages = "models|filters|gridsweep|pipeline|numerics|textfiles|tests"
    named = re.findall(rf"`((?:{packages})/[\w/]*(?:\.py)?)`", page.read_text("utf-8"))
    assert [path for path in named if not (ROOT / path).exists()] == []
