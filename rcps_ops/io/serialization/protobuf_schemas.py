"""Build Protobuf descriptors from what a registry gives: a descriptor in base64, or .proto text."""

import base64
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

# Importing this loads the well-known files of Google and Confluent, which producers leave out.
import confluent_kafka.schema_registry.protobuf  # noqa: F401
from google.protobuf import descriptor_pool, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError

from rcps_ops.errors import BrokerError

_MAIN_FILE = "rcps-ops/message.proto"
_IMPORT = re.compile(r"""\bimport\s+(?:public\s+|weak\s+)?["']([^"']+)["']""")

_Files = dict[str, FileDescriptorProto]
"""By name, each after the files that it imports."""


def _add_well_known(files: _Files, names: list[str]) -> None:
    for name in names:
        if name not in files:
            with suppress(KeyError):  # protoc, or the pool, names an import that is missing.
                known = descriptor_pool.Default().FindFileByName(name).serialized_pb
                file = FileDescriptorProto.FromString(known)
                _add_well_known(files, list(file.dependency))
                files[name] = file


def _compile(name: str, text: str, files: _Files) -> FileDescriptorProto:
    # The registry's file names never become paths: imports are passed as descriptors.
    source = "rcps-ops-schema.proto"
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, source).write_text(text, "utf-8")
        imports = FileDescriptorSet(file=files.values())
        Path(directory, "imports").write_bytes(imports.SerializeToString())
        command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--descriptor_set_in=imports"]
        command += ["--descriptor_set_out=compiled", source]
        protoc = subprocess.run(command, cwd=directory, capture_output=True, check=False)
        if protoc.returncode:
            # No record of this schema could be read, and none is at fault.
            problem = protoc.stderr.decode(errors="replace").replace(source, name).strip()
            if "No module named" in problem:
                problem = 'install the "avro" extra again, which brings grpcio-tools'
            raise BrokerError(f"cannot compile a Protobuf schema of the registry: {problem[:300]}")
        return FileDescriptorSet.FromString(Path(directory, "compiled").read_bytes()).file[0]


def load_file(text: str, references: dict[str, str]) -> tuple[Any, FileDescriptorProto]:
    """A pool that holds a schema with its references, and the schema's own file."""
    files: _Files = {}
    for name, source in (references | {_MAIN_FILE: text}).items():
        try:
            file = FileDescriptorProto.FromString(base64.b64decode(source, validate=True))
        except (ValueError, DecodeError):
            _add_well_known(
                files, [each for each in _IMPORT.findall(source) if each not in references]
            )
            file = _compile(name, source, files)
        _add_well_known(files, list(file.dependency))
        file.name = name
        files.setdefault(name, file)
    pool = descriptor_pool.DescriptorPool()
    for file in files.values():
        pool.Add(file)
    return pool, files[_MAIN_FILE]


def batch_parser(descriptor: Any) -> Callable[[list[bytes]], list[Any]]:
    """Parses many messages of one type as a repeated field, which is faster than one by one.

    On the wire, that is the same as a repeated field of bytes. Each item has its length there, so
    a message that was cut short fails the batch and cannot run into the next.
    """
    package = f"rcps_ops_batch.{descriptor.full_name}"
    pool = descriptor.file.pool
    file = FileDescriptorProto(name=package, package=package, dependency=[descriptor.file.name])
    field: dict[str, Any] = {"name": "items", "number": 1, "label": "LABEL_REPEATED"}
    file.message_type.add(name="Raw").field.add(**field, type="TYPE_BYTES")
    file.message_type.add(name="Parsed").field.add(
        **field, type="TYPE_MESSAGE", type_name=f".{descriptor.full_name}"
    )
    pool.Add(file)
    raw: Any = message_factory.GetMessageClass(pool.FindMessageTypeByName(f"{package}.Raw"))
    parsed: Any = message_factory.GetMessageClass(pool.FindMessageTypeByName(f"{package}.Parsed"))
    return lambda bodies: parsed.FromString(raw(items=bodies).SerializeToString()).items[:]
