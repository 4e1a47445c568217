//! The hosts that the user has listed, and which of them a receiver is.

use std::collections::HashMap;
use std::net::IpAddr;

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct HostList {
    /// They are as the user wrote them. The maps have their indexes here.
    entries: Vec<String>,
    by_address: HashMap<IpAddr, usize>,
    by_name: HashMap<String, usize>,
    /// The first labels of the names that have a domain. A label that two of them share names neither.
    by_first_label: HashMap<String, Option<usize>>,
}

impl HostList {
    /// Adds a name or an address, unless the list has it already.
    pub(crate) fn add(&mut self, entry: &str) {
        let index = self.entries.len();
        let name = normalize(entry);
        let known = match entry.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) => *self.by_address.entry(address.to_canonical()).or_insert(index),
            Err(_) => *self.by_name.entry(name.clone()).or_insert(index),
        };
        if known != index {
            return;
        }
        self.entries.push(entry.into());
        if self.by_name.contains_key(&name)
            && let Some((label, _domain)) = name.split_once('.')
        {
            self.by_first_label
                .entry(label.into())
                .and_modify(|shared| *shared = None)
                .or_insert(Some(index));
        }
    }

    pub(crate) fn entries(&self) -> &[String] {
        &self.entries
    }

    pub(super) fn find_address(&self, address: IpAddr) -> Option<usize> {
        self.by_address.get(&address.to_canonical()).copied()
    }

    /// Systems differ in whether their names have the domain, so one side may leave it out.
    pub(super) fn find_name(&self, name: &str) -> Option<usize> {
        let name = normalize(name);
        self.by_name.get(&name).copied().or_else(|| match name.split_once('.') {
            Some((label, _domain)) => self.by_name.get(label).copied(),
            None => *self.by_first_label.get(&name)?,
        })
    }
}

fn normalize(name: &str) -> String {
    name.trim_end_matches('.').to_lowercase()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_found_in_any_case_and_with_or_without_its_domain() {
        let mut list = HostList::default();
        for entry in ["PC01", "pc02.lab.example", "pc03.a", "pc03.b", "10.0.0.7", "pc01"] {
            list.add(entry);
        }
        assert_eq!(list.entries().len(), 5);
        let found = ["pc01", "Pc01.lab", "pc02", "pc02.other", "pc03", "pc03.B", "10", "10.0.0.7"]
            .map(|name| list.find_name(name));
        assert_eq!(found, [Some(0), Some(0), Some(1), None, None, Some(3), None, None]);
        assert_eq!(list.find_address("::ffff:10.0.0.7".parse().unwrap()), Some(4));
    }
}
