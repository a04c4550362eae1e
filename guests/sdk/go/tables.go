package ccrt

import (
	"maps"
	"slices"

	tables "ccrt/bindings/ccrt_guest_tables"
)

// Table is the name of a table, which maps a key to a few columns of text. Reading needs grants.tables.
//
// A plan or Select may read tables. The host notes the rows that it reads, and asks again when one has
// changed. So read the table each time, and keep no copy of it.
type Table string

// Jobs is the host's table that says which job uses each part of this node.
const Jobs Table = "jobs"

// Tables returns the tables in grants.tables.
func Tables() []Table {
	return convertAll(tables.Names(), func(name string) Table { return Table(name) })
}

// Get returns the cells of a row that have a value, by column, or nil if there is no such row.
func (t Table) Get(key string) (Labels, error) {
	cells, err := fromResult(tables.Get(string(t), key))
	if err != nil || !cells.IsSome() {
		return nil, err
	}
	return fromLabels(cells.Some()), nil
}

// Job returns the row of [Jobs] for the part of this node that a series' tags type and type-id name, or nil
// if no job has that part to itself.
func Job(typeTag, typeID string) (Labels, error) {
	if typeTag == "node" || typeID == "" {
		return Jobs.Get(typeTag)
	}
	return Jobs.Get(typeTag + "/" + typeID)
}

// Keys returns the sorted keys. A plan that calls this is asked again whenever the table changes.
func (t Table) Keys() ([]string, error) { return fromResult(tables.Keys(string(t))) }

// ColumnNames returns the names of the columns, which are none until the table has been filled.
func (t Table) ColumnNames() ([]string, error) { return fromResult(tables.ColumnNames(string(t))) }

// Publish replaces all rows of a table in grants.publish. rows has each key's cells.
func (t Table) Publish(rows map[string]Labels) error {
	converted := make([]tables.Row, 0, len(rows))
	for _, key := range slices.Sorted(maps.Keys(rows)) {
		converted = append(converted, tables.Row{Key: key, Cells: toSortedLabels(rows[key])})
	}
	_, err := fromResult(tables.Publish(string(t), converted))
	return err
}
