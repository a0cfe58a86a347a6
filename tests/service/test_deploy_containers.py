"""The files for Docker, Compose and Kubernetes: their schemas, and their commands as plain processes."""

import contextlib
import json
import re
import shlex
import shutil
import tomllib
from importlib.resources import files
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from dask_kubernetes.operator.controller import controller
from docker.utils.build import exclude_paths

from tests.service.deployments import (
    DEPLOY,
    ROOT,
    assert_serves,
    environment,
    family,
    free_ports,
    ports,
    run,
    running,
    status,
    succeeds,
    until,
)

DOCKERFILE = re.findall(r"^([A-Z]+) (.*)", (DEPLOY / "Dockerfile").read_text().replace("\\\n", " "), re.M)
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
OBJECTS = {each["kind"]: each for each in yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())}
NOTEBOOK = """
import os, dask.array as da, daskrp as rp, distributed
with distributed.Client():
    store = rp.SketchStore.create(os.environ["DASKRP_STORE"] + "/ones", rp.MatrixSketch((5, 5), 1))
    store.add(da.ones((5, 5), chunks=3), key="all")
    print(rp.check().ok, round(store.read().svd().s[0], 6))
"""


def instructions(kind):
    return [shlex.split(arguments) for name, arguments in DOCKERFILE if name == kind]


def context(folder):
    """Return the files that Docker would send to a build."""
    patterns = [
        line for line in (ROOT / ".dockerignore").read_text().splitlines() if not line.startswith("#")
    ]
    return {name for name in exclude_paths(str(folder), patterns) if (folder / name).is_file()}


class Image(contextlib.ExitStack):
    """The image's files under one folder, and its processes. Hosts become loopback, and ports free ones."""

    def __init__(self, root):
        super().__init__()
        self.root, self.processes = root, []
        self.ports = dict(zip((8786, 8787, 8788, 8888), free_ports(4), strict=True))
        for name in context(ROOT):
            for *sources, target in instructions("COPY"):
                for source in (s for s in sources if name == s or name.startswith(f"{s}/")):
                    copy = (
                        root / target[1:] / (Path(name).name if name == source else name[len(source) + 1 :])
                    )
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copy(ROOT / name, copy)
        (root / "data").mkdir(exist_ok=True)

    def here(self, text):
        text = re.sub(r"\$\{\w+:-(.*?)\}", r"\1", text)  # Compose's variables take their defaults
        text = re.sub(r"0\.0\.0\.0|(?<=//)[\w-]*scheduler(?=:)", "127.0.0.1", text)
        text = re.sub(r"\b8\d\d\d\b", lambda port: str(self.ports[int(port[0])]), text)
        return f"{self.root}{text}" if text.startswith("/") else text

    def command(self, words, variables):
        """Return the arguments of `run` or `running` for a container."""
        variables = dict(word.split("=") for words in instructions("ENV") for word in words) | variables
        env = environment(HOME=self.root, **{name: self.here(value) for name, value in variables.items()})
        words = [self.here(re.sub(r"\$\((\w+)\)", lambda name: variables[name[1]], word)) for word in words]
        if words[:2] == ["dask", "worker"]:  # without a host, it listens on every interface
            words.append("--host=127.0.0.1")
        return words, {"env": env, "cwd": self.here(instructions("WORKDIR")[-1][0])}

    def run(self, words, variables=None):
        words, options = self.command(words, variables or {})
        return run(*words, **options)

    def start(self, words, variables=None):
        words, options = self.command(words, variables or {})
        self.processes.append(self.enter_context(running(*words, **options)))

    def assert_serves(self):
        report = assert_serves(f"tls://127.0.0.1:{self.ports[8786]}", self.root / "tls", 1)
        assert ports(each for process in self.processes for each in family(process.pid))
        return report


@pytest.fixture
def image(tmp_path):
    with Image(tmp_path) as image:
        yield image


def test_the_dockerfile():
    succeeds("hadolint", DEPLOY / "Dockerfile")
    assert instructions("USER")[-1] == ["1000:1000"]
    extras = re.search(r"/opt/daskrp\[(.*?)\]", dict(DOCKERFILE)["RUN"])[1].split(",")
    assert (
        set(extras)
        <= tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"].keys()
    )


def test_the_user_can_read_the_settings_whatever_the_modes_of_the_checkout():
    last = max(i for i, (name, words) in enumerate(DOCKERFILE) if name == "COPY" and "--chown" not in words)
    assert DOCKERFILE[last + 1][1].startswith("chmod -R a+rX /opt/daskrp ")


def test_the_build_gets_all_that_it_needs():
    sent = context(ROOT)
    assert set(succeeds("git", "ls-files", "daskrp", cwd=ROOT).splitlines()) <= sent
    for *sources, _ in instructions("COPY"):
        for source in (source for source in sources if not source.startswith("--")):
            assert any(name == source or name.startswith(f"{source}/") for name in sent), source


def test_the_build_gets_no_key(tmp_path):
    for folder in (".", "daskrp", "daskrp/cli", "deploy", "deploy/tls", "notebooks"):
        (tmp_path / folder).mkdir(exist_ok=True)
        for name in ("client.key", "client.pem", ".env"):
            (tmp_path / folder / name).touch()
    for name in ("id_rsa", "deploy/id_rsa", "notebooks/id_rsa", "daskrp/cli/run.py"):
        (tmp_path / name).touch()
    assert context(tmp_path) == {"daskrp/cli/run.py"}


def test_the_compose_file():
    succeeds("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    published = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in published} == {"127.0.0.1"}
    for name, service in SERVICES.items():
        assert service["mem_limit"]
        assert "user" not in service
        assert set(service["volumes"]) == {
            "data:/data",
            "tls:/tls" if name == "certificates" else "tls:/tls:ro",
        }


def test_the_commands_of_compose(image):
    assert image.run(SERVICES["scheduler"]["command"]).returncode  # not without certificates
    assert image.run(SERVICES["certificates"]["command"]).returncode == 0
    healthy = SERVICES["scheduler"]["healthcheck"]["test"][1:]
    assert image.run(healthy).returncode
    jupyter = SERVICES["jupyter"]
    image.start([*jupyter["command"], "--allow-root"], jupyter["environment"])  # the tests may run as root
    image.start(SERVICES["scheduler"]["command"])
    until(lambda: image.run(healthy).returncode == 0)
    image.start(SERVICES["worker"]["command"])

    assert until(lambda: status(image.ports[8888], "/api/contents")) == 403
    assert status(image.ports[8888], "/api/contents", Authorization="token wrong") == 403
    token = json.loads(image.run(["jupyter", "server", "list", "--json"]).stdout)["token"]
    assert len(token) >= 32
    assert status(image.ports[8888], "/api/contents", Authorization=f"token {token}") == 200

    assert image.assert_serves().threads == 2
    done = image.run(["python", "-c", NOTEBOOK], jupyter["environment"])
    assert done.stdout == "True 5.0\n", done.stderr
    assert status(image.ports[8787], "/status") == 200
    assert status(image.ports[8787], "/info/main/logs.html") == 404


@pytest.fixture(scope="module")
def made():
    """What the operator makes of the DaskCluster."""
    name, spec = OBJECTS["DaskCluster"]["metadata"]["name"], OBJECTS["DaskCluster"]["spec"]
    return {
        "scheduler": controller.build_scheduler_deployment_spec(name, spec["scheduler"]["spec"], {}, {}),
        "service": controller.build_scheduler_service_spec(name, spec["scheduler"]["service"], {}, {}),
        "worker": controller.build_worker_deployment_spec(
            "default", "lab", name, "0", spec["worker"]["spec"], {}, {}
        ),
    }


def test_kubernetes_schemas(made):
    crd = files("dask_kubernetes") / "operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"
    (version,) = yaml.safe_load(crd.read_text())["spec"]["versions"]
    assert OBJECTS["DaskCluster"]["apiVersion"].endswith(f"/{version['name']}")
    jsonschema.Draft4Validator(version["schema"]["openAPIV3Schema"]).validate(OBJECTS["DaskCluster"])
    for each in (*made.values(), *(each for kind, each in OBJECTS.items() if kind != "DaskCluster")):
        kubernetes_validate.validate(each, "1.30", strict=True)


def test_kubernetes_defaults(made):
    assert made["service"]["spec"]["type"] == "ClusterIP"
    scheduler, worker = (made[role]["spec"]["template"] for role in ("scheduler", "worker"))
    assert made["service"]["spec"]["selector"].items() <= scheduler["metadata"]["labels"].items()
    for pod in (scheduler, worker):
        assert (
            OBJECTS["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"].items()
            <= pod["metadata"]["labels"].items()
        )
        assert pod["spec"]["securityContext"]["runAsNonRoot"]
        (container,) = pod["spec"]["containers"]
        assert container["resources"]["limits"].keys() == {"cpu", "memory"}
        volumes = {volume["name"]: volume for volume in pod["spec"]["volumes"]}
        at = {mount["mountPath"]: volumes[mount["name"]] for mount in container["volumeMounts"]}
        assert at["/tls"]["secret"]["defaultMode"] == 0o440
        assert (
            at["/data"]["persistentVolumeClaim"]["claimName"]
            == OBJECTS["PersistentVolumeClaim"]["metadata"]["name"]
        )
    address = {each["name"]: each["value"] for each in container["env"]}["DASK_SCHEDULER_ADDRESS"]
    assert (
        address
        == f"tls://{made['service']['metadata']['name']}:{made['service']['spec']['ports'][0]['port']}"
    )


def test_the_commands_and_probes_of_kubernetes(image, made):
    succeeds("python", DEPLOY / "certificates.py", image.root / "tls")
    containers = [made[role]["spec"]["template"]["spec"]["containers"][0] for role in ("scheduler", "worker")]
    for container in containers:
        image.start(container["args"], {each["name"]: each["value"] for each in container.get("env", [])})
    assert image.assert_serves().workers[0].name == made["worker"]["metadata"]["name"]
    answers = []
    for container in containers:
        named = {port["name"]: image.ports[port["containerPort"]] for port in container["ports"]}
        probes = [value["httpGet"] for name, value in container.items() if name.endswith("Probe")]
        answers += [status(named[probe["port"]], probe["path"]) for probe in probes]
    assert answers == [200] * 3
