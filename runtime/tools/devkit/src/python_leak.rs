//! Repairs a leak in the components that componentize-py makes.
//!
//! componentize-py 0.25.1 copies each `list<u8>` that goes to the host, and never frees the copy. A guest would lose the
//! memory of each value for `state.set`, of each HTTP body, and of a processor's results. The repair wraps the function
//! that makes the copy, and has the copy freed when the call across the component's boundary ends.
//!
//! Remove this file when the pinned version frees such lists, or they would be freed twice.

use anyhow::{Context, Result, bail};
use wasm_encoder::{
    BlockType, CodeSection, Encode, Function, FunctionSection, InstructionSink, MemArg, RawSection, Section, SectionId,
    ValType,
};
use wasmparser::{
    BinaryReader, CodeSectionReader, FunctionBody, FunctionSectionReader, ImportSectionReader, Operator, TypeRef,
};

/// The function of componentize-py that takes a list from Python. It takes the call's context, the list's type, and the
/// place for the copy's address, and returns the length. The address is null unless the list is one of bytes.
const TAKE_LIST_IMPORT: &str = "wit_dylib_pop_list";

/// The function of componentize-py that frees bytes. It takes a context, an address, a length, an alignment, and whether
/// to wait for the end of that context.
const FREE_IMPORT: &str = "wit_dylib_dealloc_bytes";

/// The length of the magic number and the version, with which a component or a core module starts.
const HEADER_BYTES: usize = 8;

/// The id of a component's section that holds a core module.
const CORE_MODULE_SECTION: u8 = 1;

/// Returns a component, changed so that it frees the lists of bytes that it passes to the host.
pub(crate) fn free_byte_lists(component: &[u8]) -> Result<Vec<u8>> {
    let sections = read_sections(component)?;
    for section in &sections {
        if section.id == CORE_MODULE_SECTION
            && let Some(repaired) = repair_module(section.data)?
        {
            return Ok(replace_sections(component, &sections, &[(section.data, &repaired)]));
        }
    }
    bail!("componentize-py's output doesn't import {TAKE_LIST_IMPORT}")
}

/// Returns the repaired core module, or `None` if it isn't the one with the bindings.
fn repair_module(module: &[u8]) -> Result<Option<Vec<u8>>> {
    let sections = read_sections(module)?;
    let find = |id: SectionId| sections.iter().find(|section| section.id == u8::from(id)).map(|section| section.data);
    let (Some(imports), Some(functions), Some(code)) =
        (find(SectionId::Import), find(SectionId::Function), find(SectionId::Code))
    else {
        return Ok(None);
    };

    // The name and the type's index of each imported function. The indices of functions count these first.
    let mut imported = Vec::new();
    for import in ImportSectionReader::new(BinaryReader::new(imports, 0))?.into_imports() {
        let import = import?;
        if let TypeRef::Func(type_index) = import.ty {
            imported.push((import.name, type_index));
        }
    }
    let index_of = |wanted| imported.iter().position(|&(name, _)| name == wanted);
    let Some(take_list) = index_of(TAKE_LIST_IMPORT) else { return Ok(None) };
    let free =
        index_of(FREE_IMPORT).with_context(|| format!("componentize-py's output doesn't import {FREE_IMPORT}"))?;

    // The wrapper comes last, so that no other function's index changes.
    let mut new_functions = FunctionSection::new();
    for type_index in FunctionSectionReader::new(BinaryReader::new(functions, 0))? {
        new_functions.function(type_index?);
    }
    let wrapper = imported.len() as u32 + new_functions.len();
    new_functions.function(imported[take_list].1);

    let mut new_code = CodeSection::new();
    for body in CodeSectionReader::new(BinaryReader::new(code, 0))? {
        new_code.raw(&redirect_calls(&body?, take_list as u32, wrapper)?);
    }
    new_code.function(&wrap_take_list(take_list as u32, free as u32));

    let new_functions = section_content(&new_functions)?;
    let new_code = section_content(&new_code)?;
    Ok(Some(replace_sections(module, &sections, &[(functions, &new_functions), (code, &new_code)])))
}

/// Returns a function that calls `take_list`, and tells `free` to free the copy at the end of the context.
fn wrap_take_list(take_list: u32, free: u32) -> Function {
    let [context, list_type, address_place, length] = [0, 1, 2, 3];
    let word = MemArg { offset: 0, align: 2, memory_index: 0 };

    let mut function = Function::new([(1, ValType::I32)]);
    let mut code = function.instructions();
    code.local_get(context).local_get(list_type).local_get(address_place).call(take_list).local_set(length);
    code.local_get(address_place).i32_load(word).if_(BlockType::Empty);
    code.local_get(context).local_get(address_place).i32_load(word).local_get(length);
    code.i32_const(1).i32_const(1).call(free);
    code.end().local_get(length).end();
    function
}

/// Returns a function's body, in which each call of the function `old` calls `new`.
fn redirect_calls(body: &FunctionBody<'_>, old: u32, new: u32) -> Result<Vec<u8>> {
    let bytes = body.as_bytes();
    let mut operators = body.get_operators_reader()?;
    let mut start = bytes.len() - operators.get_binary_reader().bytes_remaining();
    let mut changed = bytes[..start].to_vec();

    while !operators.eof() {
        let operator = operators.read()?;
        let end = bytes.len() - operators.get_binary_reader().bytes_remaining();
        if matches!(operator, Operator::Call { function_index } if function_index == old) {
            InstructionSink::new(&mut changed).call(new);
        } else {
            changed.extend_from_slice(&bytes[start..end]);
        }
        start = end;
    }
    Ok(changed)
}

/// Returns the bytes of a section, without its id and its length.
fn section_content(section: &impl Encode) -> Result<Vec<u8>> {
    let mut encoded = Vec::new();
    section.encode(&mut encoded);
    let mut reader = BinaryReader::new(&encoded, 0);
    let length = reader.read_var_u32()?;
    Ok(reader.read_bytes(length as usize)?.to_vec())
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

/// Returns `wasm`, which has these `sections`. Each of `replacements` has a section's old and its new content.
fn replace_sections(wasm: &[u8], sections: &[RawSection<'_>], replacements: &[(&[u8], &[u8])]) -> Vec<u8> {
    let mut changed = wasm[..HEADER_BYTES].to_vec();
    for section in sections {
        let replacement = replacements.iter().find(|(old, _)| std::ptr::eq(section.data, *old));
        let data = replacement.map_or(section.data, |&(_, new)| new);
        RawSection { id: section.id, data }.append_to(&mut changed);
    }
    changed
}
