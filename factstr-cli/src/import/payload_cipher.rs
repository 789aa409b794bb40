//! Keeping payloads with personal data out of an import's temporary file, whose bytes stay on the disk after it is removed.

use aes_gcm_siv::{
    Aes256GcmSiv, Key, KeyInit, Nonce,
    aead::{Aead, Generate},
};
use anyhow::{Result, anyhow};

/// It has a key that is only ever in memory.
pub struct PayloadCipher(Aes256GcmSiv);

impl PayloadCipher {
    pub fn new() -> Result<Self> {
        Ok(Self(Aes256GcmSiv::new(&Key::<Aes256GcmSiv>::try_generate()?)))
    }

    pub fn encrypt(&self, position: u64, payload: &[u8]) -> Result<Vec<u8>> {
        self.0.encrypt(&nonce(position), payload).map_err(|_| anyhow!("the payload is too long"))
    }

    pub fn decrypt(&self, position: u64, data: &[u8]) -> Result<Vec<u8>> {
        self.0.decrypt(&nonce(position), data).map_err(|_| anyhow!("the temporary file is damaged"))
    }
}

fn nonce(position: u64) -> Nonce {
    let mut nonce = Nonce::default();
    nonce[..8].copy_from_slice(&position.to_le_bytes());
    nonce
}
