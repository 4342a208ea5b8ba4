# One service, as one process or several. deploy/README.md has the steps, and the command that
# makes the Secret `rcps-ops`. It needs Kubernetes 1.28 or newer, for the pod-index label.
apiVersion: v1
kind: ConfigMap
metadata:
  name: rcps-ops
data:
  rcps-ops.toml: |
    [kafka]
    "bootstrap.servers" = "kafka:9093"
    "security.protocol" = "SASL_SSL"
    "sasl.mechanism" = "SCRAM-SHA-512"
    "sasl.username" = "${KAFKA_USERNAME}"
    "sasl.password" = "${KAFKA_PASSWORD}"
    "ssl.ca.location" = "/etc/kafka-ca/ca.pem"

    [state]
    dir = "/var/lib/rcps-ops/state"

    [monitoring]
    host = "0.0.0.0"
    port = 9712
    log_format = "json"

    [models.my-model]
    risk = "false_positive"
    target_risk = 0.05
    budget = 0.05
    seed = "${RCPS_SEED}"
---
apiVersion: v1
kind: Service
metadata:
  name: rcps-ops
  labels:
    app.kubernetes.io/name: rcps-ops
spec:
  clusterIP: None
  # The processes must find each other before any of them can be ready.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: rcps-ops
  ports:
    - {name: metrics, port: 9712, targetPort: metrics}
    - {name: peers, port: 2101, targetPort: peers}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rcps-ops
spec:
  serviceName: rcps-ops
  replicas: 1  # as many as ADDRESSES lists
  # The pods are one dataflow: they start together, and are replaced together.
  podManagementPolicy: Parallel
  updateStrategy:
    type: OnDelete
  selector:
    matchLabels:
      app.kubernetes.io/name: rcps-ops
  template:
    metadata:
      labels:
        app.kubernetes.io/name: rcps-ops
    spec:
      # SIGTERM brings a last checkpoint and exit status 0.
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: rcps-ops
          image: rcps-ops:local
          args:
            - run
            - /etc/rcps-ops/rcps-ops.toml
            - --process-id=$(POD_INDEX)
            - --addresses=$(ADDRESSES)
          env:
            - name: ADDRESSES  # for two: rcps-ops-0.rcps-ops:2101,rcps-ops-1.rcps-ops:2101
              value: rcps-ops-0.rcps-ops:2101
            - name: POD_INDEX
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
            - name: KAFKA_USERNAME
              valueFrom:
                secretKeyRef: {name: rcps-ops, key: kafka-username}
            - name: KAFKA_PASSWORD
              valueFrom:
                secretKeyRef: {name: rcps-ops, key: kafka-password}
            - name: RCPS_SEED
              valueFrom:
                secretKeyRef: {name: rcps-ops, key: seed}
          ports:
            - {name: metrics, containerPort: 9712}
            - {name: peers, containerPort: 2101}
          # The routes open once the peers and Kafka have answered, which may take
          # service.outage_timeout.
          startupProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: config, mountPath: /etc/rcps-ops, readOnly: true}
            - {name: kafka-ca, mountPath: /etc/kafka-ca, readOnly: true}
            - {name: state, mountPath: /var/lib/rcps-ops}
      volumes:
        - name: config
          configMap:
            name: rcps-ops
        - name: kafka-ca
          secret:
            secretName: rcps-ops
            items:
              - {key: kafka-ca.pem, path: ca.pem}
  # Every pod gets a volume, but only that of rcps-ops-0 is written to.
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 5Gi
---
# The processes exchange pickles with no authentication, so only they may reach the peers' port.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rcps-ops
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: rcps-ops
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: 2101
      from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: rcps-ops
    - ports:
        - port: 9712
