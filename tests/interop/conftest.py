from types import SimpleNamespace

import jwt
import pytest
from cryptography.hazmat.primitives.serialization import pkcs12
from support import Lab, run


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path)
    yield lab
    lab.close()


@pytest.fixture(scope="session")
def keystore(tmp_path_factory):
    """A store from keytool, our settings for it, and the provider's."""
    path = tmp_path_factory.mktemp("keystore") / "client.p12"
    command = (
        "keytool -genkeypair -keyalg RSA -keysize 4096 -storetype pkcs12 -storepass changeit -dname CN=web"
    )
    run(*command.split(), "-keystore", path)
    public = pkcs12.load_key_and_certificates(path.read_bytes(), b"changeit")[1].public_key()
    keys = {"keys": [jwt.algorithms.RSAAlgorithm.to_jwk(public, as_dict=True)]}
    return SimpleNamespace(
        path=path,
        file={"pkcs12_file": str(path), "pkcs12_password": "changeit"},
        registration={"token_endpoint_auth_method": "private_key_jwt", "jwks": keys},
    )
