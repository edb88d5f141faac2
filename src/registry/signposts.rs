//! Leads from a tenant's other names to the key that it is stored under.

use triomphe::ThinArc;

use super::{
    stage::Stage,
    trie::{Key, Trie},
};

/// Holds no names, so a look-up must check the tenant that it is led to.
#[derive(Clone)]
pub(super) struct Signposts(Trie<ThinArc<(), Post>>);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Post {
    tag: u16,
    home: Key,
}

/// Posts may be equal, so each removal takes down only one.
#[derive(Clone, Copy)]
pub(super) enum Work {
    Add,
    Remove,
}

impl Work {
    pub fn stage(self, stage: &mut Stage, name: Key, home: Key) {
        stage.push(name, self as usize, &home.to_bytes());
    }
}

impl Signposts {
    pub fn new() -> Self {
        Self(Trie::new())
    }

    pub fn homes(&self, name: Key) -> impl Iterator<Item = Key> {
        self.posts(name.slot).iter().filter(move |post| post.tag == name.tag).map(|post| post.home)
    }

    pub fn edited(&self, stage: Stage) -> Self {
        let (mut next, mut posts, mut removed) = (self.clone(), Vec::new(), Vec::new());
        stage.drain(|slot, edits| {
            posts.clear();
            posts.extend_from_slice(self.posts(slot));
            for edit in edits {
                let post = Post { tag: edit.key.tag, home: Key::from_bytes(edit.bytes.as_chunks().0[0]) };
                if edit.number == Work::Add as usize { posts.push(post) } else { removed.push(post) }
            }
            if !removed.is_empty() {
                posts.sort_unstable();
                removed.sort_unstable();
                let mut removed = removed.drain(..).peekable();
                posts.retain(|post| removed.next_if(|gone| gone <= post) != Some(*post));
            }
            next.0.set(slot, (!posts.is_empty()).then(|| ThinArc::from_header_and_slice((), &posts)));
        });
        next
    }

    fn posts(&self, slot: u16) -> &[Post] {
        self.0.get(slot).map_or(&[], |posts| &posts.slice)
    }
}
