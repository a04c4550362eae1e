package ccrt

import (
	"encoding/binary"
	"slices"
	"strings"

	witSamples "ccrt/bindings/ccrt_guest_samples"
	wit "ccrt/bindings/ccrt_guest_types"
)

const (
	// In place of a series' id, wholeMessage stands for the next message of the input or of the output,
	// and noResult drops the row.
	wholeMessage = 0xFFFFFFFF
	noResult     = 0xFFFFFFFE

	recordBytes = 24
	// exponentBits are all set in a float that isn't finite.
	exponentBits = 0x7FF << 52
)

// sampleProcessor implements samples, the export through which the host sends a processor all its rows.
//
// Its output must be exactly what numbers and messages would give. So a result goes out under an id only if
// it is a finite number of a known variant, and whole otherwise.
type sampleProcessor struct {
	guest    Processor
	handlers handlerTable[Handler]
	views    viewList
	// row is the index of the current input row.
	row uint32
	// records and wholeResults are the results of the current call. The memory of records serves for all calls.
	records      []byte
	wholeResults []wit.Message
}

func (p *sampleProcessor) process(input witSamples.Input) witSamples.Output {
	cache.mayGrow = input.CacheMayGrow
	cache.prefetch(input.Ids)
	p.records = p.records[:0]
	var failures []witSamples.RowFailure
	output := &Output{samples: p}

	for row := range len(input.Ids) / 4 {
		if row%itemsPerHeapCheck == 0 {
			collectGarbageIfDue(row)
		}
		p.row = uint32(row)
		id := binary.LittleEndian.Uint32(input.Ids[4*row:])
		time := int64(binary.LittleEndian.Uint64(input.Times[8*row:]))
		bits := binary.LittleEndian.Uint64(input.Values[8*row:])

		var err error
		switch {
		case id == wholeMessage:
			err = p.processWhole(input.Messages[0])
			input.Messages = input.Messages[1:]
		case int(id) < len(p.handlers) && p.handlers[id].call != nil:
			err = p.callHandler(id, bits, time, output)
		default:
			err = p.processNumber(id, bits, time)
		}
		if err != nil {
			failures = append(failures, witSamples.RowFailure{Row: p.row, Reason: err.Error()})
		}
	}

	messages := p.wholeResults
	p.wholeResults = nil
	return witSamples.Output{Results: p.records, Messages: messages, Failures: failures}
}

// retire forgets the series that the host no longer sends.
func (p *sampleProcessor) retire(ids []uint32) {
	collectGarbageIfDue(0)
	p.handlers.retire(ids)
	for _, id := range ids {
		cache.forget(id)
	}
}

// callHandler passes a sample to the handler of its series.
func (p *sampleProcessor) callHandler(id uint32, bits uint64, time int64, output *Output) error {
	series := &p.handlers[id]
	output.source = Target{id, series.valueType}
	output.time = time
	lengthBefore := len(p.records)
	err := series.call(Sample{Value{Type: series.valueType, bits: bits}, time}, output)
	if len(p.records) == lengthBefore {
		p.addRecord(noResult, 0, 0)
	}
	return orUndeclaredRead(err)
}

// processWhole passes on a message that came with all its text.
func (p *sampleProcessor) processWhole(message wit.Message) error {
	if p.guest.View == nil && p.guest.Message == nil {
		return nil
	}
	results, err := p.guest.replacements(message, &p.views)
	for _, result := range results {
		p.addWhole(result)
	}
	if len(results) == 0 {
		p.addRecord(noResult, 0, 0)
	}
	return err
}

// processNumber passes on a sample as a message, with the text of its series from the cache.
func (p *sampleProcessor) processNumber(id uint32, bits uint64, time int64) error {
	if p.guest.View == nil && p.guest.Message == nil {
		return nil
	}
	var series *cachedSeries
	if int(id) < len(cache.byID) {
		series = cache.byID[id]
	}
	if series == nil {
		series = cache.load(id)
	}

	value := Value{Type: series.valueType, bits: bits}
	lengthBefore := len(p.records)
	if p.guest.View != nil {
		p.views.count = 0
		view := p.views.add(&series.seriesText, time)
		view.addField(series.key, &value)
		if err := p.guest.View(view); err != nil {
			return err
		}
		for _, result := range p.views.views[:p.views.count] {
			if !result.isDropped && !p.addNumber(series, result) {
				p.addWhole(result.toWit())
			}
		}
	} else if err := p.callMessage(series, value, time); err != nil {
		return err
	}

	added := p.records[lengthBefore:]
	if len(added) == 0 {
		p.addRecord(noResult, 0, 0)
	} else if len(added) == recordBytes && binary.LittleEndian.Uint32(added[4:]) == id &&
		binary.LittleEndian.Uint64(added[8:]) == uint64(time) && binary.LittleEndian.Uint64(added[16:]) == bits {
		// The only result equals the input, which needs no record.
		p.records = p.records[:lengthBefore]
	}
	return nil
}

// callMessage passes a sample to [Processor.Message], with maps that the guest may keep, and adds the results.
func (p *sampleProcessor) callMessage(series *cachedSeries, value Value, time int64) error {
	results, err := p.guest.Message(Message{
		Name:   series.name,
		Tags:   fromLabels(series.tags),
		Meta:   fromLabels(series.meta),
		Fields: map[string]Value{series.key: value},
		Time:   time,
	})
	if err != nil {
		return err
	}

	for _, result := range results {
		p.views.count = 0
		view := p.views.add(&series.seriesText, result.Time)
		view.name = result.Name
		view.tagEdits = appendDifferences(view.tagEdits, series.tags, result.Tags)
		view.metaEdits = appendDifferences(view.metaEdits, series.meta, result.Meta)
		if same, exists := result.Fields[series.key]; exists && len(result.Fields) == 1 {
			view.fields = append(view.fields, field{series.key, same})
		} else {
			for key, value := range result.Fields {
				view.fields = append(view.fields, field{key, value})
			}
		}
		if !p.addNumber(series, view) {
			p.addWhole(result.toWit())
		}
	}
	return nil
}

// appendDifferences appends the edits that turn the labels before into after. Equal labels give equal edits.
func appendDifferences(edits []labelEdit, before []wit.Label, after Labels) []labelEdit {
	keptCount := 0
	for _, label := range before {
		value, exists := after[label.Key]
		if exists {
			keptCount++
		}
		if value != label.Value {
			edits = append(edits, labelEdit{label.Key, value, !exists})
		}
	}
	if keptCount == len(after) {
		return edits
	}

	firstAdded := len(edits)
	for key, value := range after {
		if findLabel(before, key) == "" {
			edits = append(edits, labelEdit{key, value, false})
		}
	}
	slices.SortFunc(edits[firstAdded:], func(a, b labelEdit) int { return strings.Compare(a.key, b.key) })
	return edits
}

// addNumber adds a result under an id, and returns false if it can't have one.
func (p *sampleProcessor) addNumber(series *cachedSeries, result *View) bool {
	if len(result.fields) != 1 {
		return false
	}
	value := &result.fields[0].value
	bits := value.bits
	switch value.Type {
	case IntType, UintType:
	case BoolType:
		bits = min(bits, 1)
	case FloatType:
		if bits&exponentBits == exponentBits {
			return false
		}
	default:
		return false
	}

	id, hasID := cache.idFor(series, result)
	if hasID {
		p.addRecord(id, result.time, bits)
	}
	return hasID
}

// addWhole adds a result with all its text.
func (p *sampleProcessor) addWhole(result wit.Message) {
	p.wholeResults = append(p.wholeResults, result)
	p.addRecord(wholeMessage, 0, 0)
}

// addRecord adds a result for the current row.
func (p *sampleProcessor) addRecord(id uint32, time int64, bits uint64) {
	start := len(p.records)
	if cap(p.records)-start < recordBytes {
		p.records = slices.Grow(p.records, recordBytes)
	}
	p.records = p.records[:start+recordBytes]
	record := (*[recordBytes]byte)(p.records[start:])
	binary.LittleEndian.PutUint64(record[0:], uint64(p.row)|uint64(id)<<32)
	binary.LittleEndian.PutUint64(record[8:], uint64(time))
	binary.LittleEndian.PutUint64(record[16:], bits)
}
