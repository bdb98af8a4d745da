//! Lives that are aimed at encryption: someone alters the disks and their checksums with them, and
//! the power fails while a passphrase changes.

use std::sync::Arc;

use super::user::FILE;
use super::world::{PASSPHRASE, Room, World, is_encrypted, passphrase};
use super::{for_seeds, settled};
use crate::daemon::protocol::{Request, Work};
use crate::disk::Lane;
use crate::error::Errno;
use crate::meta::{FrameMap, Ino, Stripe, Txn, keys};
use crate::owners::Owners;
use crate::pool::{Compression, Quorum, State};
use crate::space::Purpose;
use crate::stripe::{StripeId, Traffic};

/// Encrypted, and encrypted and compressed, each with both ciphers.
const SEEDS: [u64; 4] = [3, 14, 7, 18];
const FILE_BYTES: usize = 200_000;
const SMALL_BYTES: usize = 50;

fn contents(seed: u64, length: usize) -> Vec<u8> {
    // Every frame is like the others, so that they can change places.
    let mut random = fastrand::Rng::with_seed(seed);
    let page: Vec<u8> = (0..4096).map(|_| random.u8(..16)).collect();
    page.into_iter().cycle().take(length).collect()
}

/// Two files in a stripe each, and two in records.
struct Scene {
    _world: World,
    owners: Arc<Owners>,
    files: Vec<(Ino, StripeId, Vec<u8>)>,
}

impl Scene {
    fn new(seed: u64) -> Scene {
        assert!(is_encrypted(seed));
        let world = World::new(seed, Room::Ample);
        let owners = world.service().owners.clone();
        let file = |(length, name): (usize, u8)| {
            let (ino, bytes) = (
                owners.fs.make(Ino::ROOT, Some(&[name]), &FILE).unwrap().ino,
                contents(name.into(), length),
            );
            owners
                .fs
                .write(ino, 0, bytes.clone())
                .and_then(|()| owners.fs.sync())
                .unwrap();
            let extents = owners
                .store
                .read(|txn| crate::content::extents::of_file(txn, ino, 0..1, 1));
            (ino, extents.unwrap()[0].stripe, bytes)
        };
        let lengths = [FILE_BYTES, FILE_BYTES, SMALL_BYTES, SMALL_BYTES];
        let files = lengths.into_iter().zip(b'a'..).map(file).collect();
        Scene {
            _world: world,
            owners,
            files,
        }
    }

    fn record(&self, file: usize) -> Stripe {
        self.owners
            .store
            .read(|txn| txn.stripe(self.files[file].1))
            .unwrap()
            .unwrap()
    }

    fn set_record(&self, record: &Stripe) {
        self.owners
            .store
            .write(|txn| txn.put_stripe(self.files[0].1, record.clone()))
            .unwrap();
    }

    fn ciphertext(&self, file: usize) -> Vec<u8> {
        let stripe = self.owners.store.pin(self.files[file].1).unwrap().unwrap();
        let read = self.owners.stripes.read(
            &stripe,
            0..stripe.bytes as usize,
            Lane::Read,
            &mut Traffic::default(),
        );
        read.unwrap().to_vec()
    }

    /// Gives the first file's stripe these bytes, with parity and checksums to match.
    fn replace_ciphertext(&self, bytes: &[u8]) {
        let stripe = self
            .owners
            .stripes
            .write(self.files[0].1, &[bytes], 0, Purpose::Promised)
            .unwrap();
        self.set_record(&Stripe {
            encoding: Some((*stripe).clone()),
            ..self.record(0)
        });
    }

    fn change(&self, mut change: impl FnMut(&mut Txn)) {
        let changed = self.owners.store.write(|txn| {
            change(txn);
            Ok(())
        });
        changed.unwrap();
    }

    fn swap<T>(&self, keys: [keys::Key<T>; 2]) {
        let mut carried = Vec::new();
        for key in [&keys[0], &keys[1], &keys[0]] {
            self.change(|txn| txn.tamper(key, |value| std::mem::swap(value, &mut carried)));
        }
    }

    /// Which files give EIO. The others must be right.
    fn failing(&self) -> Vec<usize> {
        let fails = |at: &usize| {
            let (ino, _, bytes) = &self.files[*at];
            let read = self.owners.fs.read(*ino, 0, FILE_BYTES);
            assert!(
                read.as_ref()
                    .map_or_else(|it| it.errno() == Errno::IO, |it| it == bytes)
            );
            read.is_err()
        };
        (0..self.files.len()).filter(fails).collect()
    }
}

#[test]
fn a_changed_byte_or_a_moved_frame_gives_an_error_and_never_other_data() {
    for scene in SEEDS.map(Scene::new) {
        let (sound, id) = (scene.ciphertext(0), scene.files[0].1);
        let map: FrameMap = scene
            .owners
            .store
            .read(|txn| txn.get(&keys::frame_map(id)))
            .unwrap()
            .unwrap();
        let frame = 16 + *map.lengths.first().unwrap_or(&map.frame_bytes) as usize;
        for at in (0..sound.len())
            .step_by(sound.len() / 50)
            .chain(frame - 17..=frame)
            .chain([sound.len() - 1])
        {
            let mut changed = sound.clone();
            changed[at] ^= 1 << (at % 8);
            scene.replace_ciphertext(&changed);
            assert_eq!(scene.failing(), [0]);
        }
        let swapped = [
            &sound[frame..2 * frame],
            &sound[..frame],
            &sound[2 * frame..],
        ]
        .concat();
        let foreign = [&scene.ciphertext(1)[..frame], &sound[frame..]].concat();
        for changed in [
            &swapped[..],
            &foreign,
            &sound[..sound.len() - 1],
            &sound[frame..],
        ] {
            scene.replace_ciphertext(changed);
            assert_eq!(scene.failing(), [0]);
        }
        scene.replace_ciphertext(&sound);
        assert_eq!(scene.failing(), [0; 0]);
    }
}

#[test]
fn an_altered_or_swapped_record_gives_an_error_and_never_other_data() {
    for scene in SEEDS.map(Scene::new) {
        let [(a, x), (b, y), (_, c), (_, d)] =
            [0, 1, 2, 3].map(|at| (scene.files[at].0, scene.files[at].1));
        let swaps: [(&dyn Fn(), _); 3] = [
            (&|| scene.swap([keys::inode(a), keys::inode(b)]), [0, 1]),
            (
                &|| scene.swap([keys::frame_map(x), keys::frame_map(y)]),
                [0, 1],
            ),
            (
                &|| scene.swap([keys::inline_data(c), keys::inline_data(d)]),
                [2, 3],
            ),
        ];
        for (swap, failing) in swaps {
            swap();
            assert_eq!(scene.failing(), failing);
            swap();
        }
        for at in 0..150 {
            let flip = |value: &mut Vec<u8>| {
                let length = value.len();
                value[at % length] ^= 1;
            };
            for expected in [&[0, 1, 2][..], &[]] {
                scene.change(|txn| {
                    txn.tamper(&keys::inode(a), flip);
                    txn.tamper(&keys::frame_map(y), flip);
                    txn.tamper(&keys::inline_data(c), flip);
                });
                assert_eq!(scene.failing(), expected);
            }
        }
        // A stripe's own record is in the clear, and so is one that someone slips in.
        let sound = scene.record(0);
        for altered in [
            Stripe {
                encoding: scene.record(1).encoding,
                ..sound.clone()
            },
            Stripe {
                encoding: None,
                ..sound.clone()
            },
        ] {
            scene.change(|txn| {
                txn.tamper(&keys::stripe(x), |value| {
                    *value = postcard::to_extend(&altered, vec![1]).unwrap()
                })
            });
            assert_eq!(scene.failing(), [0]);
        }
        scene.change(|txn| {
            txn.tamper(&keys::stripe(x), |value| {
                *value = postcard::to_extend(
                    &Stripe {
                        packing: None,
                        ..sound.clone()
                    },
                    vec![1],
                )
                .unwrap()
            })
        });
        scene.change(|txn| {
            txn.tamper(&keys::inline_data(d), |value| {
                *value = [&[1, SMALL_BYTES as u8][..], &[7; SMALL_BYTES]].concat()
            })
        });
        assert_eq!(scene.failing(), [3]);
    }
}

#[test]
fn an_altered_id_or_counter_gives_no_file_the_bytes_of_another() {
    for scene in SEEDS.map(Scene::new) {
        let (fs, [a, b]) = (&scene.owners.fs, [0, 1].map(|at| &scene.files[at]));
        assert!(a.1.0 as u32 > 100);
        let mut altered = scene.record(0);
        altered.encoding.as_mut().unwrap().stripe = b.1;
        scene.change(|txn| {
            let record = postcard::to_extend(&altered, vec![1]).unwrap();
            txn.tamper(&keys::stripe(a.1), |value| value.clone_from(&record));
            txn.put(keys::next_ino(), &b.0).unwrap();
        });
        assert_eq!(fs.read(b.0, 0, 10).unwrap(), b.2[..10]);
        assert_eq!(fs.read(a.0, 0, 10).unwrap_err().errno(), Errno::IO);
        assert!(fs.make(Ino::ROOT, Some(b"new"), &FILE).is_err());
    }
}

#[test]
fn only_the_key_switches_compression_on() {
    let is_on = |world: &World| world.service().owners.pool.state().compression.is_on();
    let mut world = World::new(SEEDS[0], Room::Ample);
    for compression in [Compression(1), Compression(0)] {
        let request = Request::Run {
            work: Work::Compress {
                compression,
                code: None,
            },
            options: Default::default(),
            waits: false,
        };
        world.ask(&request).unwrap();
        world.halt(true);
        world.boot();
        assert_eq!(is_on(&world), compression.is_on());
    }
    let forge = |state: &mut State| state.set_compression(Compression(1));
    let store = world.service().owners.store.clone();
    store.reconfigure(Quorum::Both, &forge).unwrap();
    drop(store);
    assert!(is_on(&world));
    world.halt(true);
    world.boot();
    assert!(!is_on(&world));
}

#[test]
fn power_fails_while_a_passphrase_changes_and_one_of_the_two_opens_all() {
    for_seeds("while_a_passphrase", 0..80, |seed| {
        let mut world = settled(SEEDS[seed as usize % 4]);
        let old = world.service().owners.pool.state().keyring.clone().unwrap();
        let ((master, id), mut new) = (
            old.unlock(&passphrase(PASSPHRASE)).unwrap().unwrap(),
            old.clone(),
        );
        new.add_passphrase(&master, &passphrase("second"), 0)
            .and_then(|_| new.remove(id))
            .unwrap();
        world.die_in(Some(seed as u32 * 2));
        let is_done = world.ask(&Request::SetKeys { old, new }).is_ok() && !world.is_dead();
        world.halt(true);
        let opening: Vec<&str> = [PASSPHRASE, "second"]
            .into_iter()
            .filter(|text| {
                world.passphrase = text;
                world.recover().is_ok()
            })
            .collect();
        assert!(opening == ["second"] || (opening == [PASSPHRASE] && !is_done));
        world.passphrase = opening[0];
        world.boot();
        world.finish();
    });
}
