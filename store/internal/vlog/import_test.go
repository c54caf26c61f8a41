package vlog

import (
	"errors"
	"testing"

	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// table makes one that holds a large item.
func (r *rig) table(i Import, key string) []string {
	value, err := i.Record([]byte(key), &record.Item{Value: []byte(large(key))})
	must(r.t, err)
	f, err := r.disk.Create("/data/import.sst", vfs.WriteCategoryUnspecified)
	must(r.t, err)
	r.options.EnsureDefaults()
	w := sstable.NewWriter(objstorageprovider.NewFileWritable(f), r.options.MakeWriterOptions(0, index.Format.MaxTableFormat()))
	must(r.t, errors.Join(w.Set(record.AppendItemKey(nil, []byte(key)), value), w.Close()))
	return []string{"/data/import.sst"}
}

func TestImportedValuesAreNotTakenForDead(t *testing.T) {
	r := newRig(t)
	r.put("a", "old")
	i := r.BeginImport()
	tables := r.table(i, "a")
	r.BeginCount().Finish()
	r.collect(1)
	straddling := r.BeginCount()
	must(t, i.Ingest(t.Context(), tables))
	i.End()
	straddling.Finish()
	r.collect(1)
	r.powerCut()
	r.expect("a", large("a"))
}
