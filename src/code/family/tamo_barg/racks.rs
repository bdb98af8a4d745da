//! The shape of a Tamo-Barg code, whatever its field.

use std::cmp::Reverse;
use std::ops::Range;

use crate::code::engine::{Cell, Layout};
use crate::code::family::{MAX_SHARDS, Params, Refusal, number, quoted, within};

pub(super) const UNEQUAL: &str = "unequal-racks";

pub(super) struct Racks {
    /// Of each rack.
    pub shards: Vec<Range<usize>>,
    pub r: usize,
    pub data_racks: usize,
    /// The paper's w, the degree of h. A smaller rack has the first points of its fibre.
    pub fibre: usize,
}

fn spell(sizes: &[usize]) -> String {
    let mut words: Vec<String> = sizes.iter().map(usize::to_string).collect();
    if sizes.iter().all(|size| *size == sizes[0]) {
        words.truncate(1);
    }
    words.join("+")
}

impl Racks {
    /// `fibres` are the sizes that the field has, ascending. `why` explains them.
    pub fn parse(params: &Params, fibres: &[usize], why: &str) -> Result<Racks, Refusal> {
        let typed = params.text("disks")?;
        let sizes: Option<Vec<usize>> = typed.split('+').map(number).collect();
        let mut sizes = sizes.ok_or_else(|| {
            Refusal::new(format!(
                "`disks` must be a whole number, or one for each rack as in 4+4+3+3, not {}",
                quoted(typed)
            ))
        })?;
        let (least, most) = (fibres[0], fibres[fibres.len() - 1]);
        let nearest: Vec<usize> = sizes.iter().map(|it| *it.clamp(&least, &most)).collect();
        if nearest != sizes {
            let reason = format!("disks must be from {least} to {most} in each rack{why}");
            return Err(Refusal::new(reason).suggest("disks", spell(&nearest)));
        }
        let fibre = fibres[fibres.partition_point(|fibre| sizes.iter().any(|it| it > fibre))];
        let count = match (params.get("racks"), sizes.len()) {
            (None, listed @ 2..) => listed,
            _ => params.number("racks")?,
        };
        if let listed @ 2.. = sizes.len()
            && listed != count
        {
            let reason = format!("`disks` lists {listed} racks, and `racks` says {count}");
            return Err(Refusal::new(reason).suggest("racks", listed));
        }
        sizes.resize(
            within("racks", count, 2..=MAX_SHARDS / fibre, "")?,
            sizes[0],
        );

        let smallest = sizes.iter().copied().fold(most, usize::min);
        let why = ", fewer than the disks in a rack";
        let r = within("r", params.number("r")?, 1..=smallest - 1, why)?;
        let (data_racks, why) = (params.number("data-racks")?, ", the number of racks");
        let shards = sizes.iter().scan(0, |end, size| {
            *end += size;
            Some(*end - size..*end)
        });
        Ok(Racks {
            shards: shards.collect(),
            r,
            data_racks: within("data-racks", data_racks, 1..=count, why)?,
            fibre,
        })
    }

    pub fn count(&self) -> usize {
        self.shards.len()
    }

    pub fn rack_of(&self, shard: usize) -> usize {
        self.shards.partition_point(|rack| rack.end <= shard)
    }

    /// Which disk of its rack a shard is.
    pub fn position(&self, shard: usize) -> usize {
        shard - self.shards[self.rack_of(shard)].start
    }

    fn sizes(&self) -> Vec<usize> {
        self.shards.iter().map(Range::len).collect()
    }

    /// The most disks on which a codeword other than zero can vanish. It is one polynomial of degree
    /// below (m1 − 1)·w + r. Each rack on which it vanishes takes w from that, and the others have
    /// fewer than r zeros each. For full fibres this gives Corollary 2.
    fn most_zeros(&self) -> usize {
        let mut sizes = self.sizes();
        sizes.sort_by_key(|size| Reverse(*size));
        let with_whole_racks = |whole: usize| {
            let degree = (self.data_racks - 1 - whole) * self.fibre + self.r - 1;
            let scattered = (self.count() - whole) * (self.r - 1);
            sizes[..whole].iter().sum::<usize>() + degree.min(scattered)
        };
        (0..self.data_racks)
            .map(with_whole_racks)
            .fold(0, usize::max)
    }

    /// `more` ends the spec.
    pub fn layout(&self, cells_per_shard: usize, more: &str) -> Layout {
        let (racks, disks) = (self.count(), spell(&self.sizes()));
        let (r, data_racks, shards) = (self.r, self.data_racks, self.shards[racks - 1].end);
        Layout {
            spec: format!(
                "tamo-barg:racks={racks},disks={disks},r={r},data-racks={data_racks}{more}"
            ),
            shards,
            cells_per_shard,
            tolerance: shards - self.most_zeros() - 1,
            racks: self.shards.clone(),
        }
    }

    pub fn data_cells(&self, layout: &Layout) -> Vec<Cell> {
        let cells = |rack: &Range<usize>| layout.cells_of(rack.start..rack.start + self.r);
        self.shards[..self.data_racks]
            .iter()
            .flat_map(cells)
            .collect()
    }

    /// `own` is the flag of the field, if it has one.
    pub fn features(&self, own: Option<&'static str>) -> Vec<&'static str> {
        let is_unequal = self.sizes().windows(2).any(|pair| pair[0] != pair[1]);
        own.into_iter()
            .chain(is_unequal.then_some(UNEQUAL))
            .collect()
    }
}
