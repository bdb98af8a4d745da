#!/usr/bin/python3
"""Reads stored pools by docs/format.md alone, to show that the page is enough to decrypt one.

Usage: tests/reader.py ARCHIVE...

An archive is a tar.gz of the disks d0, d1..., the same files in `expected`, each snapshot's in
`snapshots/NAME`, and for an encrypted pool its passphrase in `key`. Nothing is decoded, so every
disk must be present and the code must be rs. Needs Debian's python3-argon2, python3-cryptography,
python3-xxhash and python3-zstandard.
"""

import hmac
import io
import os
import re
import stat
import struct
import sys
import tarfile
from collections import Counter
from types import SimpleNamespace as Record
from typing import Any, Iterator

import zstandard
from argon2.low_level import Type, hash_secret_raw
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand
from xxhash import xxh3_64_intdigest

# The page's types. A choice without fields is a uint, and `+` marks a field that may be left out.
TYPES = {
    "Label": "features:[bytes] pool disk reserved settled:Epoch state:State"
    " +compression:u8 +keyring:Keyring?",
    "Epoch": "number tag",
    "State": "epoch:Epoch history:[Epoch] members:[Member] code:bytes tolerance runs:[Run]"
    " position:Position journal:[uint]",
    "Member": "id role domain:bytes? last_path:bytes replaces:uint? read_errors write_errors"
    " checksum_errors",
    "Run": "id parts bytes disks:[uint]",
    "Position": "sequence chain",
    "Transaction": "previous:Position changes:[Change]",
    "Change": "key:bytes value:bytes?",
    "Time": "seconds:int nanoseconds",
    "Inode": "mode uid gid links size accessed:Time modified:Time changed:Time born:Time"
    " attribute_bytes body:File|Directory|Symlink|Special +place:Place?",
    "File": "mapped_bytes paged_until tail:[Extent]",
    "Directory": "parent",
    "Symlink": "target:bytes",
    "Special": "device",
    "Place": "directory bucket",
    "Entry": "name:bytes inode kind slot:u8",
    "Extent": "offset length stripe stripe_offset",
    "Stripe": "data_bytes live_bytes owners:[Owner]? encoding:Encoding?"
    " +sharing:Sharing? +packing:Packing?",
    "Owner": "inode offset length",
    "Encoding": "stripe epoch serial code:bytes bytes cell_bytes cells_per_shard shards:[Shard]",
    "Shard": "disk:uint? hash bad_blocks:[Range]",
    "Range": "start end",
    "Sharing": "repeated_bytes snapshot_bytes is_complete:u8",
    "Packing": "compression:u8 is_framed:u8",
    "FrameMap": "data_bytes frame_bytes lengths:[uint] salt:Salt?",
    "Snapshot": "name:bytes created:Time next_inode is_scheduled:u8 is_salvaged:u8 is_deleted:u8",
    "Keyring": "pool:u128le cipher last_id keys:[Key] compression_proof:Salt?",
    "Key": "id kind created:int memory_kib passes salt:Salt wrapped:bytes",
}
FEATURES = {b"reflinks", b"snapshots", b"holds", b"compression", b"encryption"}
CLEAR_KEYS = (b"\x07", b"\x09", b"\x01last scrub", b"\x01salvage due", b"\x01gap due")
TAR_KINDS = {tarfile.DIRTYPE: stat.S_IFDIR, tarfile.SYMTYPE: stat.S_IFLNK,
             tarfile.FIFOTYPE: stat.S_IFIFO}
BLOCK_BYTES, TAG_BYTES = 4096, 16
Records = dict[bytes, bytes]


class Mismatch(Exception):
    """The pool is not as the page or the archive's plain files say."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise Mismatch(message)


def xxh3(data: bytes, seed: int = 0) -> int:
    return xxh3_64_intdigest(data, seed % 2**64)


def key_of(table: int, number: int) -> bytes:
    return struct.pack(">BQ", table, number)


def take(stream: io.BytesIO, count: int) -> bytes:
    data = stream.read(count)
    require(len(data) == count, "a record ends early")
    return data


def read(stream: io.BytesIO, kind: str) -> Any:
    if kind.endswith("?"):
        return read(stream, kind[:-1]) if read(stream, "u8") else None
    if kind.startswith("["):
        return [read(stream, kind[1:-1]) for _ in range(read(stream, "uint"))]
    if "|" in kind:
        return read(stream, kind.split("|")[read(stream, "uint")])
    if kind == "u8":
        return take(stream, 1)[0]
    if kind == "uint":
        byte = read(stream, "u8")
        return byte if byte < 128 else byte - 128 + (read(stream, "uint") << 7)
    if kind == "int":
        number = read(stream, "uint")
        return (number >> 1) ^ -(number & 1)
    if kind in ("bytes", "Salt", "u128le"):
        return take(stream, read(stream, "uint") if kind == "bytes" else 16)
    fields = {}
    for field in TYPES[kind].split():
        name, _, inner = field.partition(":")
        is_left_out = name.startswith("+") and stream.tell() == len(stream.getvalue())
        fields[name.lstrip("+")] = None if is_left_out else read(stream, inner or "uint")
    return Record(**fields)


def parse(data: bytes, kind: str) -> Any:
    stream = io.BytesIO(data)
    value = read(stream, kind)
    require(not stream.read(), f"a {kind} has bytes that the page does not explain")
    return value


def parse_record(records: Records, key: bytes, kind: str) -> Any:
    require(records.get(key, b"")[:1] == b"\x01", f"no {kind} of version 1 at key {key.hex()}")
    return parse(records[key][1:], kind)


def keys_under(records: Records, prefix: bytes) -> list[bytes]:
    return sorted(key for key in records if key.startswith(prefix))


def envelope(data: bytes, at: int, magic: bytes, seed: int) -> Record | None:
    """The envelope at this offset, if it is sound."""
    if data[at : at + 12] != magic + struct.pack("<I", 1):
        return None
    end = at + 16 + int.from_bytes(data[at + 12 : at + 16], "little")
    checksum = xxh3(data[at:end], seed)
    if data[end : end + 8] != struct.pack("<Q", checksum):
        return None
    return Record(body=data[at + 16 : end], checksum=checksum, end=end + 8)


class Pool:
    """A pool's plain records and stripes."""

    def __init__(self, tar: tarfile.TarFile) -> None:
        self.tar, self.counts = tar, Counter[str]()
        self.stripes: dict[int, bytes] = {}
        names = [name[:-6] for name in tar.getnames() if re.fullmatch(r"d\d+/label", name)]
        require(names, "no disks")
        labels = [parse(self.sound(f"{d}/label", b"regenLBL", 0).body, "Label") for d in names]
        self.disks = {label.disk: name for label, name in zip(labels, names)}
        self.label = max(labels, key=lambda label: label.state.epoch.number)
        require(set(self.label.features) <= FEATURES, f"unknown features in {self.label.features}")
        self.id = self.label.pool.to_bytes(16, "little")
        self.master = self.unwrap() if b"encryption" in self.label.features else None
        stored = {change.key: change.value for change in self.changes()}
        self.records = {k: self.plain(k, value) for k, value in stored.items() if value is not None}

    def file(self, name: str) -> bytes:
        return self.tar.extractfile(name).read()

    def sound(self, name: str, magic: bytes, seed: int) -> Record:
        found = envelope(self.file(name), 0, magic, seed)
        require(found, f"{name}: its envelope is not sound")
        return found

    def changes(self) -> Iterator[Record]:
        state = self.label.state
        for run in state.runs:
            for part in range(run.parts):
                names = [f"{self.disks[d]}/checkpoint/{run.id:016x}.{part}" for d in run.disks]
                parts = [self.sound(name, b"regenRUN", run.id + part) for name in names]
                yield from parse(parts[0].body, "[Change]")
        if not state.journal:
            return
        names = [f"{self.disks[disk]}/journal/{state.epoch.number:08x}" for disk in state.journal]
        heads = [self.sound(name, b"regenJNL", state.epoch.tag) for name in names]
        require(parse(heads[0].body, "Epoch") == state.epoch, "the journal is another epoch's")
        copies, at, position = [self.file(name) for name in names], heads[0].end, state.position
        # The kill may have left some copies shorter than others.
        while found := [e for c in copies if (e := envelope(c, at, b"regenTXN", state.epoch.tag))]:
            transaction = parse(found[0].body, "Transaction")
            require(transaction.previous == position, f"the journal's chain breaks at byte {at}")
            yield from transaction.changes
            at = found[0].end
            position = Record(sequence=position.sequence + 1, chain=found[0].checksum)
            self.counts["transactions"] += 1
        for copy in copies:
            for match in re.compile(b"regenTXN").finditer(copy, at):
                later = envelope(copy, match.start(), b"regenTXN", state.epoch.tag)
                require(not later, f"the journal has a gap at byte {at}")

    def unseal(self, key: bytes, number: int, context: bytes, sealed: bytes) -> bytes | None:
        cipher = (AESGCM, ChaCha20Poly1305)[self.label.keyring.cipher](key)
        try:
            return cipher.decrypt(struct.pack("<Q4x", number), sealed, context)
        except InvalidTag:
            return None

    def unwrap(self) -> bytes:
        require(self.label.keyring.pool == self.id, "the keyring is another pool's")
        passphrase = re.sub(rb"\r?\n\Z", b"", self.file("key"))
        for key in self.label.keyring.keys:
            secret = re.sub(rb"[ -]", b"", passphrase).lower() if key.kind else passphrase
            wrapper = hash_secret_raw(secret, key.salt, key.passes, key.memory_kib,
                                      parallelism=1, hash_len=32, type=Type.ID, version=0x13)
            if master := self.unseal(wrapper, 0, self.id, key.wrapped):
                return master
        raise Mismatch("the passphrase opens none of the label's keys")

    def derive(self, info: bytes) -> bytes:
        return HKDFExpand(SHA256(), 32, info).derive(self.master)

    def plain(self, key: bytes, value: bytes) -> bytes:
        if not self.master or key.startswith(CLEAR_KEYS):
            require(value[:1] == b"\x01", f"record {key.hex()} is not in the clear")
            return value
        require(value[:1] == b"\x02", f"record {key.hex()} is not encrypted")
        plain = self.unseal(self.derive(b"record" + value[1:17]), 0, key, value[17:])
        require(plain, f"record {key.hex()} does not decrypt")
        self.counts["encrypted records"] += 1
        return plain

    def hidden_name(self, table: int, inode: int, name: bytes) -> bytes:
        return hmac.digest(self.derive(b"names"), key_of(table, inode) + name, "sha256")[:16]

    def name_hash(self, directory: int, name: bytes) -> int:
        if self.master:
            return int.from_bytes(self.hidden_name(3, directory, name)[:8], "big") >> 9 or 1
        return xxh3(name, self.label.pool) >> 9 or 1

    def shard(self, encoding: Record, number: int) -> bytes:
        shard, epoch, serial = encoding.shards[number], encoding.epoch, encoding.serial
        name = (f"{self.disks[shard.disk]}/shards/{serial >> 8 & 255:02x}/"
                f"{encoding.stripe:016x}-{epoch:08x}-{serial:016x}.{number}")
        header = struct.pack(
            "<8sIIQ16sQIIII", b"regenSHD", 1, epoch, serial, self.id,
            encoding.stripe, encoding.bytes, encoding.cell_bytes, number, len(encoding.code),
        ) + encoding.code
        data = self.file(name)
        require(data.startswith(header + struct.pack("<Q", xxh3(header))), f"{name}: wrong header")
        starts = range(len(header) + 8, len(data), BLOCK_BYTES + 8)
        pieces = [data[at : at + BLOCK_BYTES + 8] for at in starts]
        salt = xxh3(struct.pack("<3Q", serial, epoch, number))
        for index, piece in enumerate(pieces):
            checksum = struct.pack("<Q", xxh3(piece[:-8], salt + index))
            require(piece[-8:] == checksum, f"{name}: block {index} has a wrong checksum")
        require(xxh3(b"".join(piece[-8:] for piece in pieces)) == shard.hash, f"{name}: wrong hash")
        return b"".join(piece[:-8] for piece in pieces)

    def load_stripe(self, number: int) -> bytes:
        stripe = parse_record(self.records, key_of(7, number), "Stripe")
        encoding = stripe.encoding
        if not encoding:
            self.counts["stripes in records"] += 1
            return parse_record(self.records, key_of(8, number), "bytes")
        require(re.match(rb"rs\b", encoding.code), f"stripe {number:x} is not in rs")
        # Data shards come first, so cutting at the stripe's length needs no k.
        shards = b"".join(self.shard(encoding, index) for index in range(len(encoding.shards)))
        stream = io.BytesIO(shards[: encoding.bytes])
        if self.master or (stripe.packing and stripe.packing.is_framed):
            data, rest = self.unframe(number, stream)
        else:
            self.counts["unframed stripes"] += 1
            data, rest = take(stream, stripe.data_bytes), stream.read()
        require(len(data) == stripe.data_bytes, f"stripe {number:x} has a wrong data_bytes")
        require(bool(rest) == (stripe.owners is None), f"stripe {number:x} must have owners once")
        if rest:
            parse(rest, "[Owner]")
            self.counts["trailing owner lists"] += 1
        return data

    def unframe(self, number: int, stream: io.BytesIO) -> tuple[bytes, bytes]:
        """A framed stripe's data, and the plain bytes behind it."""
        frames = parse_record(self.records, key_of(15, number), "FrameMap")
        require(bool(frames.salt) == bool(self.master), f"stripe {number:x}: salt and key disagree")

        def opened(index: int, stored: bytes) -> bytes:
            if frames.salt:
                key = self.derive(b"stripe" + frames.salt)
                stored = self.unseal(key, index, struct.pack("<Q", number), stored)
                require(stored, f"frame {index} of stripe {number:x} does not decrypt")
            return stored

        starts, data = range(0, frames.data_bytes, frames.frame_bytes), b""
        lengths = frames.lengths or [0] * len(starts)
        for index, (start, length) in enumerate(zip(starts, lengths, strict=True)):
            size = min(frames.frame_bytes, frames.data_bytes - start)
            stored_bytes = (length or size) + (TAG_BYTES if frames.salt else 0)
            frame = opened(index, take(stream, stored_bytes))
            if length:
                frame = zstandard.ZstdDecompressor().decompress(frame, max_output_size=size)
            require(length < size == len(frame), f"frame {index} of stripe {number:x}: wrong size")
            data += frame
            kind = "compressed frames" if length else "raw frames"
            self.counts[f"encrypted {kind}" if frames.salt else kind] += 1
        rest = stream.read()
        return data, rest and opened(len(starts), rest)

    def contents(self, records: Records, number: int, inode: Record) -> bytes:
        keys = keys_under(records, key_of(4, number))
        pages = [parse_record(records, key, "[Extent]") for key in keys]
        extents, data = sum(pages, []) + inode.body.tail, bytearray(inode.size)
        mapped_bytes = sum(extent.length for extent in extents)
        require(mapped_bytes == inode.body.mapped_bytes, f"inode {number} has lost extents")
        for extent in extents:
            if extent.stripe not in self.stripes:
                self.stripes[extent.stripe] = self.load_stripe(extent.stripe)
            piece = self.stripes[extent.stripe][extent.stripe_offset :][: extent.length]
            require(len(piece) == extent.length, f"inode {number} reaches beyond a stripe")
            data[extent.offset : extent.offset + extent.length] = piece
        return bytes(data)

    def attribute(self, records: Records, inode: int, name: bytes) -> bytes:
        if not self.master:
            return parse_record(records, key_of(5, inode) + name, "bytes")
        both = parse_record(records, key_of(5, inode) + self.hidden_name(5, inode, name), "bytes")
        require(both.startswith(name + b"\0"), f"inode {inode}: an attribute has a wrong name")
        return both[len(name) + 1 :]

    def snapshots(self) -> Iterator[tuple[str, Records]]:
        """Each snapshot's name, and tables 2 to 5 as it has them."""
        for key in keys_under(self.records, b"\x0a"):
            snapshot = parse_record(self.records, key, "Snapshot")
            if snapshot.is_deleted:
                continue
            view = {k: value for k, value in self.records.items() if 2 <= k[0] <= 5}
            # Descending, so that the lowest number that the snapshot sees is applied last.
            for version in reversed(keys_under(self.records, b"\x0b")):
                if version[-4:] >= key[1:]:
                    view[version[1:-5]] = parse_record(self.records, version, "bytes?")
            limit = struct.pack(">Q", snapshot.next_inode)
            view = {k: value for k, value in view.items() if value and k[1:9] < limit}
            yield os.fsdecode(snapshot.name), view


def compare(pool: Pool, records: Records, number: int, path: str) -> None:
    """Compares an inode and all below it with the archive's member at this path."""
    member, inode = pool.tar.getmember(path), parse_record(records, key_of(2, number), "Inode")
    mode = TAR_KINDS.get(member.type, stat.S_IFREG) | stat.S_IMODE(member.mode)
    require(inode.mode == mode, f"{path!r}: the mode is {inode.mode:o}, not {mode:o}")
    if stat.S_ISREG(mode):
        wanted = pool.file(path)
        require(inode.size == len(wanted), f"{path!r}: the size is {inode.size}, not {len(wanted)}")
        require(pool.contents(records, number, inode) == wanted, f"{path!r}: the contents differ")
        pool.counts["files"] += 1
    elif stat.S_ISLNK(mode):
        require(inode.body.target == os.fsencode(member.linkname), f"{path!r}: the target differs")
    elif stat.S_ISDIR(mode):
        found = []
        for key in keys_under(records, key_of(3, number)):
            for entry in parse_record(records, key, "[Entry]"):
                child = f"{path}/{os.fsdecode(entry.name)}"
                hashed = struct.pack(">Q", pool.name_hash(number, entry.name))
                require(key[9:] == hashed, f"{child!r}: the name's hash is wrong")
                found.append((child, entry.inode))
        names = {name for name in pool.tar.getnames() if os.path.dirname(name) == path}
        strays = names ^ {child for child, _ in found}
        require(not strays, f"only the pool or only the archive has {sorted(strays)}")
        require(inode.size == len(found) == len(names), f"{path!r}: the size is {inode.size}")
        for child, child_number in found:
            compare(pool, records, child_number, child)
    # The archive keeps no attributes, so this one is known by name.
    if re.fullmatch(r"(expected|snapshots/[^/]+)/large", path):
        require(pool.attribute(records, number, b"user.colour") == b"blue", f"{path!r} is not blue")
        pool.counts["attributes"] += 1


def check(tar: tarfile.TarFile) -> str:
    pool = Pool(tar)
    compare(pool, pool.records, 1, "expected")
    require(pool.counts["files"] and pool.counts["attributes"], "no file `large` was compared")
    snapshots = dict(pool.snapshots())
    wanted = {name[10:] for name in tar.getnames() if os.path.dirname(name) == "snapshots"}
    require(set(snapshots) == wanted, f"the snapshots are {set(snapshots)}, not {wanted}")
    for name, records in snapshots.items():
        compare(pool, records, 1, f"snapshots/{name}")
    counts = [("files", pool.counts.pop("files")), ("snapshots", len(snapshots))]
    return ", ".join(f"{what} {count}" for what, count in counts + sorted(pool.counts.items()))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for archive in sys.argv[1:]:
        try:
            with tarfile.open(archive) as opened_archive:
                print(f"{archive}: {check(opened_archive)}")
        except (Mismatch, KeyError, OSError, tarfile.TarError, zstandard.ZstdError) as error:
            sys.exit(f"{archive}: {error}")
