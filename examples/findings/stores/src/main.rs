//! `stores STORE DB KEY` commits a key durably, and `stores STORE DB` lists the keys.

use redb::{ReadableDatabase, ReadableTable};

type Keys = Result<Vec<Vec<u8>>, Box<dyn std::error::Error>>;

const VALUE: &[u8] = &[7; 3000];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [store, path, rest @ ..] = &args[..] else {
        return Err("usage: stores STORE DB [KEY]".into());
    };
    let key = rest.first().map(String::as_bytes);
    let keys = match store.as_str() {
        "fjall" => with_fjall(path, key)?,
        "jammdb" => with_jammdb(path, key)?,
        "redb" => with_redb(path, key)?,
        "sled" => with_sled(path, key)?,
        _ => return Err("the stores are fjall, jammdb, redb and sled".into()),
    };
    if key.is_none() {
        for key in keys {
            println!("{}", key.escape_ascii());
        }
    }
    Ok(())
}

fn with_fjall(path: &str, key: Option<&[u8]>) -> Keys {
    let db = fjall::Database::builder(path).open()?;
    let table = db.keyspace("t", fjall::KeyspaceCreateOptions::default)?;
    if let Some(key) = key {
        table.insert(key, VALUE)?;
        db.persist(fjall::PersistMode::SyncAll)?;
    }
    table.iter().map(|item| Ok(item.key()?.to_vec())).collect()
}

fn with_jammdb(path: &str, key: Option<&[u8]>) -> Keys {
    let db = jammdb::DB::open(path)?;
    if let Some(key) = key {
        let transaction = db.tx(true)?;
        transaction.get_or_create_bucket("t")?.put(key, VALUE)?;
        transaction.commit()?;
    }
    let transaction = db.tx(false)?;
    let table = transaction.get_bucket("t")?;
    Ok(table.kv_pairs().map(|pair| pair.key().to_vec()).collect())
}

fn with_redb(path: &str, key: Option<&[u8]>) -> Keys {
    const TABLE: redb::TableDefinition<&[u8], &[u8]> = redb::TableDefinition::new("t");
    let db = redb::Database::create(path)?;
    if let Some(key) = key {
        let transaction = db.begin_write()?;
        transaction.open_table(TABLE)?.insert(key, VALUE)?;
        transaction.commit()?;
    }
    let table = db.begin_read()?.open_table(TABLE)?;
    table
        .iter()?
        .map(|item| Ok(item?.0.value().to_vec()))
        .collect()
}

fn with_sled(path: &str, key: Option<&[u8]>) -> Keys {
    let db = sled::open(path)?;
    if let Some(key) = key {
        db.insert(key, VALUE)?;
        db.flush()?;
    }
    db.iter().keys().map(|key| Ok(key?.to_vec())).collect()
}
