use factstr_schema::Validator;

use crate::change;
use crate::random::Random;

const PAIRS: u64 = 1500;

#[test]
fn what_the_check_calls_safe_reads_every_old_value() {
    let (mut safe, mut values, mut refuted) = (0, 0, 0);
    for seed in 0..PAIRS {
        let mut random = Random::new(seed);
        let old = random.schema(2);
        let mut new = old.clone();
        while new == old || random.rng.u8(..4) == 0 {
            random.mutate(&mut new);
        }
        let (writer, reader) = (Validator::new(&old).unwrap(), Validator::new(&new).unwrap());
        let written: Vec<_> = (0..60)
            .filter_map(|_| random.written(&old, &old, 3))
            .filter(|v| writer.validate(v).is_ok())
            .collect();
        let unreadable = written.iter().find(|value| reader.validate(value).is_err());

        if change(&old, &new).is_safe() {
            assert!(unreadable.is_none(), "seed {seed}\nold {old}\nnew {new}\nvalue {}", unreadable.unwrap());
            safe += u64::from(!written.is_empty());
            values += written.len() as u64;
        }
        refuted += u64::from(unreadable.is_some());
    }
    // Otherwise the test could pass with a check that trusts nothing, or with values that prove nothing.
    println!("{safe} safe pairs with {values} values; {refuted} pairs refuted by a value");
    assert!(safe > PAIRS / 3 && values > 10 * safe && refuted > PAIRS / 10);
}
