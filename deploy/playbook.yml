# Installs a server and its followers, publishes a release and waits for it. docs/operators.md says how to run it.
- name: Install hushcast
  hosts: hushcast_server:hushcast_followers
  become: true
  gather_facts: false
  tags: install
  vars:
    wheel: /opt/hushcast/{{ hushcast_wheel | basename }}
  tasks:
    - name: Install Python's venv module
      ansible.builtin.apt:
        name: python3-venv

    - name: Make the user
      ansible.builtin.user:
        name: hushcast
        system: true
        create_home: false
        shell: /usr/sbin/nologin

    - name: Make the folder for the ticket
      ansible.builtin.file:
        path: /etc/hushcast
        state: directory
        mode: "0700"

    - name: Make the virtual environment
      ansible.builtin.shell:
        cmd: umask 022 && /usr/bin/python3 -m venv /opt/hushcast
        creates: /opt/hushcast/bin/pip

    - name: Copy the wheel
      ansible.builtin.copy:
        src: "{{ hushcast_wheel }}"
        dest: "{{ wheel }}"
        mode: "0644"
      register: copied

    # Two wheels may have one version, so pip is made to replace it. The checksum is noted only on success.
    - name: Install the wheel
      ansible.builtin.shell: |
        set -e
        umask 022
        cd /opt/hushcast
        grep -qsx {{ copied.checksum }} installed && exit
        bin/pip install --quiet {{ hushcast_pip_flags | default('') }} {{ wheel | quote }}
        bin/pip install --quiet --no-index --no-deps --force-reinstall {{ wheel | quote }}
        ln -sf /opt/hushcast/bin/hushcast /usr/local/bin/
        echo {{ copied.checksum }} | tee installed
      register: installed
      changed_when: installed.stdout != ""

- name: Set up the server
  hosts: hushcast_server
  become: true
  gather_facts: false
  tags: install
  tasks:
    - name: Make the library
      ansible.builtin.file:
        path: /srv/library/releases
        state: directory
        mode: "0755"

    - name: Make the state folder
      ansible.builtin.file:
        path: /var/lib/hushcast
        state: directory
        owner: hushcast
        mode: "0700"

    - name: Write the unit
      ansible.builtin.copy:
        content: |
          {{ lookup('file', '../systemd/hushcast.service') | replace(flags, flags ~ ' ' ~ hushcast_serve_flags | default('')) }}
        dest: /etc/systemd/system/hushcast.service
        mode: "0644"
      vars:
        flags: --state %S/hushcast
      register: unit

    - name: Run the server
      ansible.builtin.systemd:
        name: hushcast
        enabled: true
        daemon_reload: true
        state: "{{ 'restarted' if installed is changed or unit is changed else 'started' }}"

    - name: Make the followers' ticket
      ansible.builtin.shell:
        cmd: >-
          /opt/hushcast/bin/hushcast invite fleet --state /var/lib/hushcast
          --address {{ hushcast_address | default(ansible_host | default(inventory_hostname)) | quote }}
          > fleet.new && mv fleet.new fleet.ticket
        chdir: /etc/hushcast
        creates: fleet.ticket

    - name: Read the ticket
      ansible.builtin.slurp:
        src: /etc/hushcast/fleet.ticket
      register: ticket
      no_log: true

- name: Set up the followers
  hosts: hushcast_followers
  become: true
  gather_facts: false
  tags: install
  tasks:
    - name: Write the ticket
      ansible.builtin.copy:
        content: "{{ hostvars[groups.hushcast_server[0]].ticket.content | b64decode }}"
        dest: /etc/hushcast/ticket
        mode: "0600"
      register: credential
      no_log: true

    - name: Write the unit
      ansible.builtin.copy:
        content: |
          {{ lookup('file', '../systemd/hushcast-follow.service') | replace('--max-delete 1000', flags) }}
        dest: /etc/systemd/system/hushcast-follow.service
        mode: "0644"
      vars:
        flags: "{{ hushcast_follow_flags | default('--all-or-nothing --max-delete 1000') }}"
      register: unit

    - name: Run the follower
      ansible.builtin.systemd:
        name: hushcast-follow
        enabled: true
        daemon_reload: true
        state: "{{ 'restarted' if installed is changed or unit is changed or credential is changed else 'started' }}"

- name: Publish a release
  hosts: hushcast_server
  become: true
  gather_facts: false
  tags: publish
  vars:
    release: "{{ hushcast_release | basename | regex_replace('[.](tar([.][a-z0-9]+)?|tgz)$', '') }}"
    incoming: /srv/incoming/{{ release }}
    published: /srv/library/releases/{{ release }}
  tasks:
    - name: End if no release is named
      ansible.builtin.meta: end_play
      when: hushcast_release is not defined

    - name: Look for the release
      ansible.builtin.stat:
        path: "{{ published }}"
      register: found

    - name: Unpack it beside the library, and move it in
      when: not found.stat.exists
      block:
        - name: Make an empty folder for it
          ansible.builtin.file:
            path: "{{ incoming }}"
            state: "{{ item }}"
            mode: "0755"
          loop: [absent, directory]

        # As their owner, the server can also read files of mode 0600. Its unit keeps it from writing to them.
        - name: Unpack it
          ansible.builtin.unarchive:
            src: "{{ hushcast_release }}"
            dest: "{{ incoming }}"
            owner: hushcast

        - name: Move it into the library
          ansible.builtin.command:
            argv: [mv, --no-target-directory, "{{ incoming }}", "{{ published }}"]

    - name: Point the link current at it
      ansible.builtin.file:
        path: /srv/library/current
        src: releases/{{ release }}
        state: link
        follow: false

    - name: Wait until the followers have it
      ansible.builtin.command: >-
        /opt/hushcast/bin/hushcast status --state /var/lib/hushcast
        --wait {{ hushcast_wait | default(600) }} --fail-fast --name fleet
        --path current --path {{ ('releases/' ~ release) | quote }}
        --expect {{ groups.hushcast_followers | length }}
      changed_when: false
