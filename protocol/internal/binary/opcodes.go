package binary

import (
	"github.com/cairn-kv/cairn/protocol/internal/packet"
	"github.com/cairn-kv/cairn/store"
)

type keyRule uint8

const (
	noKey keyRule = iota
	needsKey
	mayHaveKey
)

// form is what an opcode's request looks like, and what serves it.
type form struct {
	serve func(*Dialect)
	op    store.Op

	extras         int // for a range command, its own
	optionalExtras bool
	key            keyRule
	value          bool
	ranged         bool

	quiet   bool
	echoKey bool
}

// loudFormOf returns a form whose serve is nil for an unknown opcode.
func loudFormOf(opcode packet.Opcode) form {
	switch opcode {
	case packet.Get, packet.GetK:
		return form{serve: (*Dialect).get, key: needsKey, echoKey: opcode == packet.GetK}
	case packet.Touch, packet.GAT, packet.GATK:
		return form{serve: (*Dialect).get, op: store.OpTouch, extras: 4, key: needsKey, echoKey: opcode == packet.GATK}
	case packet.Set:
		return form{serve: (*Dialect).store, op: store.OpSet, extras: 8, key: needsKey, value: true}
	case packet.Add:
		return form{serve: (*Dialect).store, op: store.OpAdd, extras: 8, key: needsKey, value: true}
	case packet.Replace:
		return form{serve: (*Dialect).store, op: store.OpReplace, extras: 8, key: needsKey, value: true}
	case packet.Append:
		return form{serve: (*Dialect).store, op: store.OpAppend, key: needsKey, value: true}
	case packet.Prepend:
		return form{serve: (*Dialect).store, op: store.OpPrepend, key: needsKey, value: true}
	case packet.Delete:
		return form{serve: (*Dialect).delete, key: needsKey}
	case packet.Increment:
		return form{serve: (*Dialect).count, op: store.OpIncr, extras: 20, key: needsKey}
	case packet.Decrement:
		return form{serve: (*Dialect).count, op: store.OpDecr, extras: 20, key: needsKey}
	case packet.Flush:
		return form{serve: (*Dialect).flush, extras: 4, optionalExtras: true}
	case packet.Stat:
		return form{serve: (*Dialect).stat, key: mayHaveKey}
	case packet.Version:
		return form{serve: (*Dialect).version}
	case packet.Noop, packet.Quit:
		return form{serve: (*Dialect).noop}
	case packet.RangeGet, packet.RangeGetReverse:
		return form{serve: (*Dialect).rangeGet, key: mayHaveKey, ranged: true}
	case packet.RangeSet:
		return rangeChange(store.OpSet, 8, true)
	case packet.RangeAppend:
		return rangeChange(store.OpAppend, 0, true)
	case packet.RangePrepend:
		return rangeChange(store.OpPrepend, 0, true)
	case packet.RangeDelete:
		return rangeChange(store.OpDelete, 0, false)
	case packet.RangeIncrement:
		return rangeChange(store.OpIncr, 20, false)
	case packet.RangeDecrement:
		return rangeChange(store.OpDecr, 20, false)
	case packet.RangeTouch:
		return rangeChange(store.OpTouch, 4, false)
	case packet.RangeReset:
		return rangeChange(store.OpDecr, 0, false)
	case packet.RangeCount:
		return form{serve: (*Dialect).rangeCount, key: mayHaveKey, ranged: true}
	case packet.RangeDrain:
		return form{serve: (*Dialect).rangeDrain, key: needsKey, value: true}
	default:
		return form{}
	}
}

func rangeChange(op store.Op, extras int, value bool) form {
	return form{serve: (*Dialect).rangeChange, op: op, extras: extras, key: mayHaveKey, value: value, ranged: true}
}

// loudOpcode returns the opcode that does the same as a quiet one, and always answers.
func loudOpcode(opcode packet.Opcode) (loud packet.Opcode, quiet bool) {
	switch opcode {
	case packet.GetQ:
		return packet.Get, true
	case packet.SetQ, packet.AddQ, packet.ReplaceQ, packet.DeleteQ, packet.IncrementQ, packet.DecrementQ, packet.QuitQ, packet.FlushQ:
		return opcode - packet.SetQ + packet.Set, true
	case packet.AppendQ, packet.PrependQ:
		return opcode - packet.AppendQ + packet.Append, true
	case packet.GetKQ, packet.GATQ, packet.GATKQ, packet.RangeSetQ, packet.RangeAppendQ, packet.RangePrependQ,
		packet.RangeDeleteQ, packet.RangeIncrementQ, packet.RangeDecrementQ, packet.RangeResetQ, packet.RangeTouchQ:
		return opcode - 1, true
	default:
		return opcode, false
	}
}
