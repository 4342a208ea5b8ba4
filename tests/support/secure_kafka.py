"""Apache Kafka with SASL over TLS, and with access control."""

import base64
import datetime
import ipaddress
import json
import secrets
import time

from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from rcps_ops._util.ports import HOST, free_port
from tests.support.apache_kafka import ConfiguredKafka
from tests.support.waiting import wait_until

MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
SUPER_USER = "admin"
LIMITED_USER = "limited"
PEM = serialization.Encoding.PEM


def unsigned_token(user, lifetime=600):
    """A token provider, which gets the user's name from sasl.oauthbearer.config."""
    now = time.time()
    parts = ({"alg": "none"}, {"sub": user, "iat": now, "exp": now + lifetime})
    encoded = [base64.urlsafe_b64encode(json.dumps(part).encode()).decode() for part in parts]
    return ".".join(part.rstrip("=") for part in encoded) + ".", now + lifetime


class CertificateAuthority:
    """A throwaway authority. It writes its own certificate to `path`."""

    def __init__(self, path):
        self.path = path
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = x509.Name.from_rfc4514_string(f"CN=test authority {secrets.token_hex(4)}")
        path.write_bytes(self._sign(self._name, self._key, x509.BasicConstraints(True, None)))

    def issue_for_loopback(self):
        """A server's private key and certificate, as one PEM text."""
        key = ec.generate_private_key(ec.SECP256R1())
        names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(HOST))])
        private = key.private_bytes(
            PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        return private + self._sign(x509.Name.from_rfc4514_string(f"CN={HOST}"), key, names)

    def _sign(self, subject, key, extension):
        now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
        return (
            x509.CertificateBuilder()
            .issuer_name(self._name)
            .subject_name(subject)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - day)
            .not_valid_after(now + day)
            .add_extension(extension, critical=False)
            .sign(self._key, hashes.SHA256())
            .public_bytes(PEM)
        )


class SecureKafka(ConfiguredKafka):
    """`client()` gives settings for the SASL_SSL listener. The limited user starts with no rights.

    `properties` still leads to the plain listener, which the node needs for itself, and where
    every client is a super user.
    """

    def __init__(self, directory):
        self.passwords = {user: secrets.token_hex(12) for user in (SUPER_USER, LIMITED_USER)}
        self.authority = CertificateAuthority(directory / "authority.pem")
        keystore = directory / "broker.pem"
        keystore.write_bytes(self.authority.issue_for_loopback())
        users = " ".join(f'user_{user}="{word}"' for user, word in self.passwords.items())
        plain = f"org.apache.kafka.common.security.plain.PlainLoginModule required {users};"
        scram = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
        oauth = (
            "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="broker";'
        )
        super().__init__(
            {
                "auto.create.topics.enable": "true",  # Kafka's default, which clients must resist
                "ssl.keystore.type": "PEM",
                "ssl.keystore.location": keystore,
                "sasl.enabled.mechanisms": ",".join([*MECHANISMS, "OAUTHBEARER"]),
                # Kafka's own validator of unsigned tokens. It checks their subject and expiry.
                "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": oauth,
                "listener.name.sasl_ssl.plain.sasl.jaas.config": plain,
                "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": scram,
                "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": scram,
                "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
                "super.users": f"User:{SUPER_USER};User:ANONYMOUS",
            },
        )
        self.secure_port = free_port(besides=[self.port])

    def _settings(self):
        settings = super()._settings()
        for key in ("listeners", "advertised.listeners"):
            settings[key] += f",SASL_SSL://{HOST}:{self.secure_port}"
        settings["listener.security.protocol.map"] += ",SASL_SSL:SASL_SSL"
        return settings

    def run_tool(self, main_class, *arguments):
        if main_class == "kafka.tools.StorageTool":
            arguments += tuple(
                f"--add-scram={mechanism}=[name={user},password={password}]"
                for mechanism in MECHANISMS[1:]
                for user, password in self.passwords.items()
            )
        return super().run_tool(main_class, *arguments)

    def client(self, mechanism="SCRAM-SHA-512", user=SUPER_USER):
        return {
            "bootstrap.servers": f"{HOST}:{self.secure_port}",
            "security.protocol": "SASL_SSL",
            "ssl.ca.location": str(self.authority.path),
            "sasl.mechanism": mechanism,
            "sasl.username": user,
            "sasl.password": self.passwords[user],
        }

    def token_client(self, provider=f"{__name__}:unsigned_token"):
        """Settings for OAUTHBEARER, as the super user."""
        client = {key: on for key, on in self.client().items() if not key.startswith("sasl")}
        oauth = {"sasl.mechanism": "OAUTHBEARER", "sasl.oauthbearer.config": SUPER_USER}
        return client | oauth | {"oauth_cb": provider}

    def allow(self, name, *operations, resource=ResourceType.TOPIC):
        """Give the limited user rights on one resource: `allow(topic, "READ", "WRITE")`."""
        admin = AdminClient(self.properties)
        for operation in operations:
            rule = (
                *(resource, name, ResourcePatternType.LITERAL, f"User:{LIMITED_USER}", "*"),
                *(AclOperation[operation], AclPermissionType.ALLOW),
            )
            for created in admin.create_acls([AclBinding(*rule)]).values():
                created.result()
            wait_until(
                lambda rule=rule: admin.describe_acls(AclBindingFilter(*rule)).result(),
                f"the right to {operation} {name}",
            )

    def revoke(self, name):
        """Take away the limited user's rights on a topic."""
        admin = AdminClient(self.properties)
        rules = AclBindingFilter(
            *(ResourceType.TOPIC, name, ResourcePatternType.LITERAL, f"User:{LIMITED_USER}", "*"),
            *(AclOperation.ANY, AclPermissionType.ALLOW),
        )
        admin.delete_acls([rules])[rules].result()
        wait_until(lambda: not admin.describe_acls(rules).result(), f"no rights on {name}")
