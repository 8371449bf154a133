//! Which group is part of which.
//!
//! Each group's parent is a fact of its own, so the parents can form a circle.

use imbl::ordmap::DiffItem;
use tailwatch_risk::portfolio::{Change, plain_label};

use super::event::Event;
use super::fact::{FactWriter, GroupParents};
use super::merge::{Book, spell_key};

impl Book {
    /// Nothing if no event has said, and `Some(None)` if the group has no parent. An overlay knows only what its own events have said.
    pub fn parent_of_group(&self, group: u32) -> Option<Option<u32>> {
        self.group_parents.get(&group)?.get().copied()
    }

    /// Drafts the changes that follow from a group's parent, which may be another now.
    pub(super) fn regroup(&mut self, group: u32, changes: &mut Vec<Change>) {
        let drafted: Vec<u32> = changes.iter().map(|change| change.obligor).collect();
        for obligor in self.view.set_parent(group, self.parent_of_group(group).flatten()) {
            if !drafted.contains(&obligor) {
                let before = self.view.holding(obligor);
                changes.push(Change { obligor, after: before.clone(), before });
            }
        }
        for position in changes.iter_mut().map(|change| &mut change.after.position) {
            position.upper_groups = position.group.and_then(|group| self.view.groups_above(group));
        }
    }

    /// For a view that has no obligors yet.
    pub(super) fn copy_parents_to_view(&mut self) {
        for (group, parent) in &self.group_parents {
            self.view.set_parent(*group, parent.get().copied().flatten());
        }
    }

    /// Returns the group whose parent may have changed.
    pub(super) fn absorb_parent(&mut self, event: &Event, writer: &mut FactWriter) -> Option<u32> {
        let Some(facts) = &event.group else { return self.take_back_parent(event, writer) };
        let names = &self.view.key_names.groups;
        let group = names.intern_label(&facts.name);
        let parent = facts.parent.as_ref().map(|name| names.intern_label(name));
        let fact = self.group_parents.entry(group).or_default();
        let before = fact.get().copied();
        fact.merge_by(Some(parent), writer, |parent| plain_label(&spell_key(names, *parent)));
        (fact.get().copied() != before).then_some(group)
    }

    /// If the event corrects a tape's row, takes back the parent that the row gave its group.
    fn take_back_parent(&mut self, event: &Event, writer: &mut FactWriter) -> Option<u32> {
        if self.group_parents.is_empty() || event.loan.is_none() || !writer.stamp.is_of_row() {
            return None;
        }
        let group = *self.view.key_names.groups.alike(event.obligor.as_ref()?.group.as_ref()?).first()?;
        let fact = self.group_parents.get_mut(&group)?;
        let before = fact.get().copied();
        fact.take_back(None, writer);
        (fact.get().copied() != before).then_some(group)
    }

    /// Takes over later parents, and returns the groups for which they may differ.
    pub(super) fn follow_parents(&mut self, later: &GroupParents) -> Vec<u32> {
        let group = |difference| match difference {
            DiffItem::Add(&group, _) | DiffItem::Remove(&group, _) => group,
            DiffItem::Update { new: (&group, _), .. } => group,
        };
        let groups = self.group_parents.diff(later).map(group).collect();
        self.group_parents = later.clone();
        groups
    }
}
