package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// process is a program pinned to a core, with whatever children it starts.
type process struct {
	cmd    *exec.Cmd
	output bytes.Buffer // to be read once ended is closed
	ended  chan struct{}
}

func startProcess(cpu int, command []string) (*process, error) {
	p := &process{ended: make(chan struct{})}
	p.cmd = exec.Command("taskset", append([]string{"-c", strconv.Itoa(cpu)}, command...)...)
	p.cmd.Stdout, p.cmd.Stderr = &p.output, &p.output
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	p.cmd.WaitDelay = time.Second
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = p.cmd.Wait()
		close(p.ended)
	}()
	return p, nil
}

func (p *process) stop() {
	select {
	case <-p.ended:
	default:
		for _, pid := range p.family() {
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
		<-p.ended
	}
}

// family lists the process and its descendants.
func (p *process) family() []int {
	children := make(map[int][]int)
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			parent := int(statFields(pid)[statParent])
			children[parent] = append(children[parent], pid)
		}
	}
	pids := []int{p.cmd.Process.Pid}
	for i := 0; i < len(pids); i++ {
		pids = append(pids, children[pids[i]]...)
	}
	return pids
}

// Places in /proc/PID/stat, counted from the field after the name.
const (
	statParent = 1
	statUser   = 11
	statSystem = 12
	clockTick  = 10 * time.Millisecond
)

func statFields(pid int) (fields [statSystem + 1]int64) {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	words := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	for i := range min(len(words), len(fields)) {
		fields[i], _ = strconv.ParseInt(words[i], 10, 64)
	}
	return fields
}

// family is all processes of a server.
type family []int

func (s *server) family() (all family) {
	for _, p := range s.processes {
		all = append(all, p.family()...)
	}
	return all
}

// cpu is the user and system time so far.
func (f family) cpu() (total time.Duration) {
	for _, pid := range f {
		stat := statFields(pid)
		total += time.Duration(stat[statUser]+stat[statSystem]) * clockTick
	}
	return total
}

var residentLine = regexp.MustCompile(`VmRSS:\s*(\d+) kB`)

// resident is in bytes. The kernel's cache of files that are not mapped, where
// nginx keeps every body, is not in it.
func (f family) resident() (total int64) {
	for _, pid := range f {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
		if m := residentLine.FindSubmatch(status); m != nil {
			kib, _ := strconv.ParseInt(string(m[1]), 10, 64)
			total += kib << 10
		}
	}
	return total
}

func (f family) openFiles() (total int) {
	for _, pid := range f {
		open, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
		total += len(open)
	}
	return total
}

// confine undoes a server's own choice of cores.
func (f family) confine(cpu int) {
	for _, pid := range f {
		_ = exec.Command("taskset", "-a", "-p", "-c", strconv.Itoa(cpu), strconv.Itoa(pid)).Run()
	}
}
