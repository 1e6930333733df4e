//! A list of texts that takes little more room than the texts do.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Serialize, Serializer};

/// A clone shares its memory.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct List {
    /// The items with a comma between them, which is most often how a header has them too.
    joined: Arc<str>,
    /// Where each ends, since an item may hold commas itself.
    ends: Arc<[u32]>,
}

impl List {
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        let mut start = 0;
        self.ends.iter().map(move |&end| {
            let item = &self.joined[start..end as usize];
            start = end as usize + 1;
            item
        })
    }

    pub fn contains(&self, wanted: &str) -> bool {
        self.iter().any(|item| item == wanted)
    }

    /// Its own memory, if that holds these very bytes.
    pub fn share_as(&self, text: &str) -> Option<Bytes> {
        (*self.joined == *text).then(|| Bytes::from_owner(Arc::<[u8]>::from(self.joined.clone())))
    }

    /// Whether these bytes came from [`Self::share_as`].
    pub fn is_held_at(&self, bytes: &[u8]) -> bool {
        std::ptr::eq(self.joined.as_bytes(), bytes)
    }

    pub fn size(&self) -> usize {
        self.joined.len() + size_of_val(&*self.ends)
    }
}

impl<T: AsRef<str>> FromIterator<T> for List {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut joined = String::new();
        let mut ends = Vec::new();
        for item in items {
            joined.push_str(item.as_ref());
            // Tokens, answers and files are all far below 4 GiB.
            ends.push(joined.len() as u32);
            joined.push(',');
        }
        joined.pop();
        Self { joined: joined.into(), ends: ends.into() }
    }
}

impl Serialize for List {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[apply(timed_test)]
    fn items_come_back_as_they_went_in() {
        for items in [&[][..], &[""], &["a"], &["a,b", "", "é", ","]] {
            assert_eq!(items.iter().collect::<List>().iter().collect::<Vec<_>>(), items);
        }
        let list: List = ["a,b", "c"].iter().collect();
        assert_eq!(
            ["a,b", "a", "b,c", "c"].map(|it| list.contains(it)),
            [true, false, false, true]
        );
    }
}
