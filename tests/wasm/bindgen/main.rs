//! Writes the JavaScript with which Node loads a module: `bindgen-for-node MODULE FOLDER`. Unlike an installed
//! `wasm-bindgen`, it always has the version that the lock file gives the module.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [module, folder] = arguments.as_slice() else {
        return Err("usage: bindgen-for-node MODULE FOLDER".into());
    };
    Ok(wasm_bindgen_cli_support::Bindgen::new().input_path(module).nodejs(true)?.generate(folder)?)
}
