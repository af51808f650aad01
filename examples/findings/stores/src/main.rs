//! `stores DB KEY` commits a key to a jammdb database durably, and `stores DB` lists the keys.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = std::env::args().skip(1);
    let db = jammdb::DB::open(args.next().ok_or("usage: stores DB [KEY]")?)?;
    if let Some(key) = args.next() {
        let transaction = db.tx(true)?;
        transaction
            .get_or_create_bucket("t")?
            .put(key, vec![7; 3000])?;
        return Ok(transaction.commit()?);
    }
    let transaction = db.tx(false)?;
    for pair in transaction.get_bucket("t")?.kv_pairs() {
        println!("{}", pair.key().escape_ascii());
    }
    Ok(())
}
