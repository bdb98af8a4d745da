//! What the files should hold now, and what a recovery may show.

use std::collections::BTreeMap;
use std::sync::Arc;

/// The names at one moment, each with its file's number.
#[derive(Clone, Default)]
struct Moment {
    names: BTreeMap<String, usize>,
    /// For each file, the oldest version that a pool with these names may show.
    floors: BTreeMap<usize, usize>,
}

pub type Tree = BTreeMap<String, (u64, Vec<u8>)>;

#[derive(Clone)]
pub struct Model {
    /// Every moment since the last commit that was acknowledged.
    moments: Vec<Moment>,
    /// Every version of every file.
    versions: Vec<Vec<Arc<Vec<u8>>>>,
}

impl Model {
    /// A model of a durable tree, which has each name's inode number and bytes.
    pub fn of(tree: Tree) -> Model {
        let (mut moment, mut versions, mut numbers) =
            (Moment::default(), Vec::new(), BTreeMap::new());
        for (name, (ino, bytes)) in tree {
            let file = *numbers.entry(ino).or_insert_with(|| {
                versions.push(vec![Arc::new(bytes)]);
                versions.len() - 1
            });
            moment.names.insert(name, file);
        }
        Model {
            moments: vec![moment],
            versions,
        }
    }

    fn now(&self) -> &Moment {
        self.moments.last().unwrap()
    }

    pub fn contents(&self, name: &str) -> Option<Arc<Vec<u8>>> {
        self.versions[*self.now().names.get(name)?].last().cloned()
    }

    pub fn tree(&self) -> Tree {
        let entry = |(name, file): (&String, &usize)| {
            (
                name.clone(),
                (*file as u64, self.contents(name).unwrap().to_vec()),
            )
        };
        self.now().names.iter().map(entry).collect()
    }

    pub fn edit(&mut self, name: &str, edit: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.contents(name).unwrap().to_vec();
        edit(&mut bytes);
        let file = self.now().names[name];
        self.versions[file].push(Arc::new(bytes));
    }

    pub fn create(&mut self, name: &str) {
        let mut next = self.now().clone();
        next.names.insert(name.to_owned(), self.versions.len());
        self.versions.push(vec![Arc::default()]);
        self.moments.push(next);
    }

    /// Renames, links or removes. A new name vouches for the data that its file has by then, but
    /// beside outsiders only if it was another file's.
    pub fn relink(&mut self, from: &str, keeps_old: bool, to: Option<&str>, has_outsiders: bool) {
        let mut next = self.now().clone();
        let file = next.names[from];
        if to.is_some_and(|to| next.names.get(to) == Some(&file)) {
            return;
        }
        if !keeps_old {
            next.names.remove(from);
        }
        if let Some(to) = to
            && (next.names.insert(to.to_owned(), file).is_some() || !has_outsiders)
        {
            next.floors.insert(file, self.versions[file].len() - 1);
        }
        self.moments.push(next);
    }

    /// A sync of one file has returned, or with `None` a sync of everything.
    pub fn acknowledge(&mut self, name: Option<&str>) {
        let mut now = self.now().clone();
        for (_, file) in now
            .names
            .iter()
            .filter(|(other, _)| name.is_none_or(|name| name == *other))
        {
            now.floors.insert(*file, self.versions[*file].len() - 1);
        }
        self.moments = vec![now];
    }

    /// Fails unless the names are those of some moment, and every byte is one that its file held
    /// at that place in a version that the moment allows.
    pub fn check_recovery(&self, tree: &Tree) -> Result<(), String> {
        let check = |moment: &Moment| {
            for (name, (_, bytes)) in tree {
                let file = moment.names[name];
                let allowed =
                    &self.versions[file][moment.floors.get(&file).copied().unwrap_or(0)..];
                if allowed.iter().any(|version| **version == *bytes) {
                    continue;
                }
                let lengths = || allowed.iter().map(|version| version.len());
                if bytes.len() < lengths().min().unwrap() || bytes.len() > lengths().max().unwrap()
                {
                    return Err(format!(
                        "{name} is {} bytes long, which it should not be",
                        bytes.len()
                    ));
                }
                let was_written = |at: &usize| {
                    allowed
                        .iter()
                        .any(|version| *version.get(*at).unwrap_or(&0) == bytes[*at])
                };
                if let Some(at) = (0..bytes.len()).find(|at| !was_written(at)) {
                    return Err(format!("{name} has a wrong byte at {at}"));
                }
            }
            Ok(())
        };
        let matching = self
            .moments
            .iter()
            .filter(|moment| moment.names.keys().eq(tree.keys()));
        let names = || {
            format!(
                "the names {:?} are those of no moment since the last sync",
                tree.keys()
            )
        };
        matching
            .map(check)
            .reduce(Result::or)
            .unwrap_or_else(|| Err(names()))
    }
}
