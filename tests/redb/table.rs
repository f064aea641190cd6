//! One redb table, and the map that it should equal.

use std::collections::BTreeMap;

use walfold::redb::redb::{self, Database, ReadableDatabase, ReadableTable, TableDefinition, TableError};

const TABLE: TableDefinition<u32, &[u8]> = TableDefinition::new("table");

pub type Rows = BTreeMap<u32, Vec<u8>>;

pub fn rows(database: &Database) -> Rows {
    let table = match database.begin_read().unwrap().open_table(TABLE) {
        Err(TableError::TableDoesNotExist(_)) => return Rows::new(),
        table => table.unwrap(),
    };
    table
        .iter()
        .unwrap()
        .map(Result::unwrap)
        .map(|(key, value)| (key.value(), value.value().to_vec()))
        .collect()
}

/// Takes the table from `before` to `after` in one transaction.
pub fn change(database: &Database, before: &Rows, after: &Rows) -> Result<(), redb::Error> {
    let tx = database.begin_write()?;
    let mut table = tx.open_table(TABLE)?;
    for key in before.keys().filter(|key| !after.contains_key(key)) {
        table.remove(key)?;
    }
    for (key, value) in after.iter().filter(|(key, value)| before.get(key) != Some(value)) {
        table.insert(key, &value[..])?;
    }
    drop(table);
    Ok(tx.commit()?)
}

/// `count` rows of `len` bytes each.
pub fn sample(count: u32, len: usize) -> Rows {
    (0..count).map(|key| (key, vec![key as u8; len])).collect()
}
