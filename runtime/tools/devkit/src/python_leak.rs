//! Repairs a leak in the components that componentize-py makes.
//!
//! componentize-py 0.25.1 copies each `list<u8>` that goes to the host, and never frees the copy. A processor returns its
//! results that way, so it would lose 24 bytes for each. The repair frees them in the export's *post-return* function,
//! which the host calls once it has read the results.
//!
//! Remove this file when the pinned version frees such lists, or they would be freed twice.

use anyhow::{Context, Result, bail};
use wasm_encoder::{CodeSection, Encode, InstructionSink, MemArg, RawSection, Section, SectionId};
use wasmparser::{BinaryReader, CodeSectionReader, ExportSectionReader, FunctionBody, ImportSectionReader, TypeRef};

/// The post-return function. Its parameter points to the output, which starts with the results' address and length.
const POST_RETURN_EXPORT: &str = "cabi_post_ccrt:guest/samples@1.1.0#process";

/// The function of componentize-py that frees bytes. It takes a context, an address, a length, an alignment, and whether
/// to wait for the end of that context.
const FREE_IMPORT: &str = "wit_dylib_dealloc_bytes";

/// The length of the magic number and the version, with which a component or a core module starts.
const HEADER_BYTES: usize = 8;

/// The id of a component's section that holds a core module.
const CORE_MODULE_SECTION: u8 = 1;

/// Returns a processor's component, changed so that it frees the results of `samples.process`.
pub(crate) fn free_results(component: &[u8]) -> Result<Vec<u8>> {
    let sections = read_sections(component)?;
    for section in &sections {
        if section.id == CORE_MODULE_SECTION
            && let Some(repaired) = repair_module(section.data)?
        {
            return Ok(replace_section(component, &sections, section.data, &repaired));
        }
    }
    bail!("componentize-py's output has no function {POST_RETURN_EXPORT}")
}

/// Returns the repaired core module, or `None` if it doesn't define the post-return function.
fn repair_module(module: &[u8]) -> Result<Option<Vec<u8>>> {
    let sections = read_sections(module)?;
    let find = |id: SectionId| sections.iter().find(|section| section.id == u8::from(id)).map(|section| section.data);
    let (Some(imports), Some(exports), Some(code)) =
        (find(SectionId::Import), find(SectionId::Export), find(SectionId::Code))
    else {
        return Ok(None);
    };

    let mut post_return = None;
    for export in ExportSectionReader::new(BinaryReader::new(exports, 0))? {
        let export = export?;
        if export.name == POST_RETURN_EXPORT {
            post_return = Some(export.index as usize);
        }
    }
    let Some(post_return) = post_return else { return Ok(None) };

    // The indices of functions count the imported ones first.
    let mut imported_functions = Vec::new();
    for import in ImportSectionReader::new(BinaryReader::new(imports, 0))?.into_imports() {
        let import = import?;
        if matches!(import.ty, TypeRef::Func(_)) {
            imported_functions.push(import.name);
        }
    }
    let free = imported_functions.iter().position(|&name| name == FREE_IMPORT);
    let free = free.with_context(|| format!("componentize-py's output doesn't import {FREE_IMPORT}"))?;

    let mut new_code = CodeSection::new();
    for (index, body) in CodeSectionReader::new(BinaryReader::new(code, 0))?.into_iter().enumerate() {
        if imported_functions.len() + index == post_return {
            new_code.raw(&with_free_first(&body?, free as u32)?);
        } else {
            new_code.raw(body?.as_bytes());
        }
    }
    let mut encoded = Vec::new();
    new_code.encode(&mut encoded);
    let mut reader = BinaryReader::new(&encoded, 0);
    let length = reader.read_var_u32()?;
    Ok(Some(replace_section(module, &sections, code, reader.read_bytes(length as usize)?)))
}

/// Returns the post-return function's body, with a call of the function `free` before its instructions.
fn with_free_first(body: &FunctionBody<'_>, free: u32) -> Result<Vec<u8>> {
    let bytes = body.as_bytes();
    let instruction_bytes = body.get_binary_reader_for_operators()?.bytes_remaining();
    let (locals, instructions) = bytes.split_at(bytes.len() - instruction_bytes);

    let word_at = |offset| MemArg { offset, align: 2, memory_index: 0 };
    let mut changed = locals.to_vec();
    let mut sink = InstructionSink::new(&mut changed);
    // The bytes are freed at once, which needs no context.
    sink.i32_const(0);
    sink.local_get(0).i32_load(word_at(0));
    sink.local_get(0).i32_load(word_at(4));
    sink.i32_const(1).i32_const(0).call(free);
    changed.extend_from_slice(instructions);
    Ok(changed)
}

/// Returns the sections of a component or of a core module.
fn read_sections(wasm: &[u8]) -> Result<Vec<RawSection<'_>>> {
    let mut reader = BinaryReader::new(wasm, 0);
    reader.read_bytes(HEADER_BYTES)?;
    let mut sections = Vec::new();
    while !reader.eof() {
        let id = reader.read_u8()?;
        let length = reader.read_var_u32()?;
        sections.push(RawSection { id, data: reader.read_bytes(length as usize)? });
    }
    Ok(sections)
}

/// Returns `wasm`, which has these `sections`, with `new` as the content of the section whose content is `old`.
fn replace_section(wasm: &[u8], sections: &[RawSection<'_>], old: &[u8], new: &[u8]) -> Vec<u8> {
    let mut changed = wasm[..HEADER_BYTES].to_vec();
    for section in sections {
        let data = if std::ptr::eq(section.data, old) { new } else { section.data };
        RawSection { id: section.id, data }.append_to(&mut changed);
    }
    changed
}
