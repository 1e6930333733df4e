"""Podman in a network namespace of its own, with images made of local programs. It needs root."""

import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from support import HERE, ROOT, Reply, run, until

CONTAINERS_CONF = """
[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
log_driver = "k8s-file"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
pull_policy = "never"
tmp_dir = "{folder}/tmp"
[network]
network_backend = "netavark"
network_config_dir = "{folder}/networks"
"""
STORAGE_CONF = """
[storage]
driver = "overlay"
graphroot = "{folder}/storage"
runroot = "{folder}/run"
"""
DEBIAN = "docker.io/library/debian:bookworm-slim"
DEBIAN_PACKAGES = "systemd,ca-certificates,adduser,curl,man-db,sudo"


class Host:
    """A network namespace: a machine with nothing on it and no way out, so any port can be used."""

    def __init__(self, name):
        assert os.geteuid() == 0, "the tests with containers need root"
        self.name = f"claimgate-{name}-{os.getpid()}"
        self.environment = dict(os.environ)
        run("ip", "netns", "add", self.name)
        self.enter = ["nsenter", f"--net=/run/netns/{self.name}"]
        self.run("ip", "link", "set", "lo", "up")

    def run(self, *command, variables=None, **options):
        return run(*self.enter, *command, env=self.environment | (variables or {}), timeout=120, **options)

    def succeeds(self, *command):
        whole = [*self.enter, *map(str, command)]
        return subprocess.run(whole, env=self.environment, capture_output=True).returncode == 0

    def fetch(self, url, *options):
        """As curl gets it. The status is 0 if nothing answers."""
        curl = ["curl", "--silent", "--noproxy", "*", "--max-time", "3", "--write-out", "\n%{http_code}"]
        output = subprocess.run([*self.enter, *curl, *map(str, options), url], capture_output=True, text=True)
        body, _, status = output.stdout.rpartition("\n")
        return Reply(int(status), None, body)

    def close(self):
        run("ip", "netns", "delete", self.name)


class Podman(Host):
    def __init__(self):
        super().__init__("podman")
        # Short, since sockets are made in it.
        self.folder = Path(tempfile.mkdtemp(prefix="podman"))
        self.folder.chmod(0o755)
        for variable, text in [
            ("CONTAINERS_CONF", CONTAINERS_CONF),
            ("CONTAINERS_STORAGE_CONF", STORAGE_CONF),
        ]:
            (self.folder / variable).write_text(text.format(folder=self.folder))
            self.environment[variable] = str(self.folder / variable)
        self.environment |= {"BUILDAH_ISOLATION": "chroot", "BUILDAH_FORMAT": "docker"}

    def __call__(self, *arguments, **options):
        return self.run("podman", *arguments, **options)

    def inspect(self, container):
        return json.loads(self("container", "inspect", container))[0]

    def address(self, container, network):
        return self.inspect(container)["NetworkSettings"]["Networks"][network]["IPAddress"]

    def wait_until_healthy(self, container):
        # Podman leaves the timing of health checks to systemd.
        until(f"{container} is healthy", lambda: self.succeeds("podman", "healthcheck", "run", container))

    def build(self, tag, context):
        """Outside the namespace, so that it can install packages."""
        run("podman", "build", "--network", "host", "--tag", tag, context, env=self.environment)

    def stand_in(self, tag, programs, *instructions, files=None):
        """An image of this machine's `programs`, in place of one that would have to be pulled."""
        root = self.folder / "roots" / "-".join(programs)
        if not root.with_suffix(".tar").exists():
            for program in programs:
                binary = shutil.which(program)
                libraries = re.findall(r"/\S+", run("ldd", binary))
                for source, target in [(binary, f"/bin/{program}"), *zip(libraries, libraries, strict=True)]:
                    run("install", "-D", source, f"{root}{target}")
            for target, source in (files or {}).items():
                run("cp", "--recursive", source, f"{root}{target}")
            run("install", "--directory", "--mode", "777", root / "data")
            run("tar", "--create", "--file", root.with_suffix(".tar"), "--directory", root, ".")
        changes = [f"--change={line}" for line in ["ENV PATH=/bin", "WORKDIR /data", *instructions]]
        self("import", *changes, root.with_suffix(".tar"), tag)

    def script(self, tag, name, *instructions):
        """An image that runs one of the scripts in stand_ins/."""
        files = {"/node_modules": HERE / "node_modules", "/stand_ins": HERE / "stand_ins"}
        entrypoint = f'ENTRYPOINT ["/bin/node", "/stand_ins/{name}"]'
        self.stand_in(tag, ["node"], entrypoint, *instructions, files=files)

    def debian(self):
        """A small Debian with systemd, from its own packages. It is kept for the next run."""
        archive = ROOT / "target/debian-root.tar"
        if not archive.exists():
            options = [
                "--variant=apt",
                f"--include={DEBIAN_PACKAGES}",
                "--aptopt=Acquire::Check-Valid-Until false",
            ]
            run("mmdebstrap", "--quiet", *options, "bookworm", self.folder / "debian.tar")
            shutil.move(self.folder / "debian.tar", archive)
        if not self.succeeds("podman", "image", "exists", DEBIAN):
            self("import", "--change=ENV PATH=/usr/sbin:/usr/bin", archive, DEBIAN)
        return DEBIAN

    def clear(self):
        self("pod", "rm", "--all", "--force", "--time", "0")
        self("rm", "--all", "--force", "--depend", "--time", "0")
        self("volume", "rm", "--all", "--force")
        self("network", "prune", "--force")

    def close(self):
        self.clear()
        self("rmi", "--all", "--force")
        super().close()
        subprocess.run(["umount", self.folder / "storage/overlay"], capture_output=True)
        shutil.rmtree(self.folder)
