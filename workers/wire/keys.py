"""The CURVE keys of one run, and the private file that carries them to its hosts."""

import hmac
import json
import os
import secrets
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from slsdist.errors import InputError
from slsdist.io.atomic import write_atomically, writing


def new_run_id() -> str:
    return secrets.token_hex(6)


def state_directory() -> Path:
    """A private place in the user's home, which the hosts of a cluster usually share."""
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "slsdist"


def key_file_for_port(port: int) -> Path:
    """Where a coordinator and workers that are started by hand look for the key, unless told otherwise."""
    return state_directory() / f"port-{port}.key"


@dataclass(frozen=True)
class Keys:
    """Every process of the run holds both pairs, since each one both listens and connects."""

    run: str
    server_public: bytes = field(repr=False)
    server_secret: bytes = field(repr=False)
    client_public: bytes = field(repr=False)
    client_secret: bytes = field(repr=False)

    @classmethod
    def generate(cls) -> "Keys":
        return cls(new_run_id(), *zmq.curve_keypair(), *zmq.curve_keypair())

    def admits(self, client_key: bytes) -> bool:
        return hmac.compare_digest(client_key, z85.decode(self.client_public))

    def save(self, path: Path) -> None:
        if path.exists() and not path.read_bytes().startswith(b'{"slsdist_run"'):
            raise InputError(f"{path} exists and is not a key file. Choose another place with --key-file.")
        data = {
            "slsdist_run": self.run,
            "server": self.server_secret.decode(),
            "client": self.client_secret.decode(),
        }
        with writing(path):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(path, json.dumps(data).encode(), mode=0o600)

    @classmethod
    def load(cls, path: Path) -> "Keys | None":
        """The keys in the file, or None while it does not exist or is still being copied."""
        try:
            with path.open("rb") as file:
                exposed = os.fstat(file.fileno()).st_mode & 0o077
                text = file.read(4_096)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(f"Cannot read the key file {path}: {error.strerror}.") from None
        if exposed:
            raise InputError(f"Other users can read the key file {path}. Run: chmod 600 {path}")
        if not text:
            return None
        try:
            data = json.loads(text)
            server = data["server"].encode()
            client = data["client"].encode()
            return cls(str(data["slsdist_run"]), zmq.curve_public(server), server, zmq.curve_public(client), client)
        except (ValueError, KeyError, TypeError, AttributeError, zmq.ZMQError):
            raise InputError(f"{path} is not a key file. Copy the one that the coordinator wrote.") from None
